#include "semiq/product_integral.hpp"

#include "term_list.hpp"

namespace semiq::binding::for_product_integral {

template <class Scalar>
py::tuple integrate(const Integers& places, const Reals& weights, const Reals& mass, Index block,
                    const Reals& edges, const Array<Scalar>& powers, const Array<Scalar>& start,
                    const Reals& stops, double tol, double floor) {
  require_shape(powers, {any, any, any, any}, "powers");
  const Index points = powers.shape(0), functions = powers.shape(1), panels = powers.shape(2);
  const Index size = mass.size(), order = powers.shape(3);
  require_shape(edges, {panels + 1}, "edges");
  require_shape(start, {points, any, size}, "start");
  const Index columns = start.shape(1);
  require(panels > 0 && order > 0 && size > 0 && columns > 0, "the system is empty");
  require(block > 0 && size % block == 0, "block does not divide the size");
  require(tol > 0 && floor > 0, "tol and floor must be positive");
  require_rising(edges, "edges must rise");
  require(std::is_sorted(stops.data(), stops.data() + stops.size()), "stops must not fall");
  const LinearSystem<Scalar> system{size,          to_terms(places, weights, size, size, functions),
                                    mass.data(),   block,
                                    functions,     panels,
                                    order,         edges.data(),
                                    powers.data(), tol,
                                    floor};
  for (const Term& t : system.terms) {
    require(t.column == size || t.column / block <= t.row / block, "a term lies above its block");
  }
  Array<Scalar> values({points, columns, static_cast<Index>(stops.size()), size});
  Reals errors(points);
  const ProductTask<Scalar> task{points,
                                 columns,
                                 stops.size(),
                                 start.data(),
                                 stops.data(),
                                 values.mutable_data(),
                                 errors.mutable_data()};
  {
    const py::gil_scoped_release released;
    product_integral(system, task);
  }
  return py::make_tuple(values, errors);
}

using Complex = std::complex<double>;

const Registration registration([](py::module_& module) {
  module.def(
      "product_integral",
      [](const Integers& places, const Reals& weights, const Reals& mass, Index block,
         const Reals& edges, const py::array& powers, const py::array& start, const Reals& stops,
         double tol, double floor) {
        const auto run = [&](auto kernel) {
          return kernel(places, weights, mass, block, edges, powers, start, stops, tol, floor);
        };
        return is_complex(powers) || is_complex(start) ? run(integrate<Complex>)
                                                       : run(integrate<double>);
      },
      "places"_a, "weights"_a, "mass"_a, "block"_a, "edges"_a, "powers"_a, "start"_a, "stops"_a,
      "tol"_a, "floor"_a);
});

}  // namespace semiq::binding::for_product_integral
