#include "semiq/panel_convolution.hpp"

#include "binding.hpp"
#include "semiq/panel_products.hpp"

namespace semiq::binding::for_panel_convolution {

void require_rising(const Reals& values, const char* name) {
  require_shape(values, {any}, name);
  for (Index i = 0; i < values.size(); ++i) {
    const double* at = values.data() + i;
    require(std::abs(*at) < 1e300 && (i == 0 || at[0] >= at[-1]), "edges and atoms must rise");
  }
}

panels::Mesh as_mesh(const Reals& edges, const char* name) {
  require_rising(edges, name);
  require(edges.size() > 0, "a mesh needs an edge");
  return {edges.data(), edges.size() - 1};
}

Reals convolve(const Reals& source, const Reals& target, const py::sequence& measures,
               double slope) {
  const panels::Mesh from = as_mesh(source, "source"), to = as_mesh(target, "target");
  require(slope >= 0 && slope != 1 && std::isfinite(slope), "slope must be finite, >= 0, not 1");
  std::vector<Reals> held;
  std::vector<panels::Measure> views;
  for (const auto& item : measures) {
    const auto parts = item.cast<py::sequence>();
    require(parts.size() == 4, "a measure is (atoms, masses, edges, series)");
    const auto atoms = parts[0].cast<Reals>(), masses = parts[1].cast<Reals>();
    const auto edges = parts[2].cast<Reals>(), series = parts[3].cast<Reals>();
    require_rising(atoms, "atoms");
    require_shape(masses, {atoms.size()}, "masses");
    const panels::Mesh mesh = as_mesh(edges, "edges");
    require_shape(series, {mesh.count, density_order}, "series");
    held.insert(held.end(), {atoms, masses, edges, series});
    views.push_back({atoms.data(), masses.data(), atoms.size(), mesh, series.data()});
  }
  Reals matrices(
      {static_cast<Index>(views.size()), to.count * panels::order, from.count * panels::order});
  double* out = matrices.mutable_data();
  {
    const py::gil_scoped_release released;
    panels::panel_convolution(from, to, views, slope, out);
  }
  return matrices;
}

Reals shifted_sums(const Reals& edges, const Reals& series, const Reals& atoms, const Reals& masses,
                   const Reals& x) {
  const panels::Mesh mesh = as_mesh(edges, "edges");
  require_shape(series, {any, mesh.count, panels::order}, "series");
  require_rising(atoms, "atoms");
  require_shape(masses, {atoms.size()}, "masses");
  require_shape(x, {any}, "x");
  const panels::Measure measure{atoms.data(), masses.data(), atoms.size(), {}, nullptr};
  const Index count = x.size(), functions = series.shape(0);
  Reals sums({count, functions});
  double* out = sums.mutable_data();
  {
    const py::gil_scoped_release released;
    panels::shifted_sums(mesh, series.data(), functions, measure, x.data(), count, out);
  }
  return sums;
}

template <class Scalar>
py::array multiply(const Array<Scalar>& matrices, const Array<bool>& is_used, const Integers& group,
                   const Array<Scalar>& inputs) {
  require_shape(is_used, {any, any, any}, "is_used");
  const Index laws = is_used.shape(0), count = group.size();
  const Index panels = is_used.shape(1), size = panels * panels::order;
  require_shape(is_used, {laws, panels, panels}, "is_used");
  require_shape(matrices, {laws, size, size}, "matrices");
  require_shape(inputs, {count, size}, "inputs");
  require_indices(group, laws, "group");
  Array<Scalar> products({count, size});
  const PanelProducts<Scalar> task{
      laws,           panels,       count,         matrices.data(),
      is_used.data(), group.data(), inputs.data(), products.mutable_data()};
  {
    const py::gil_scoped_release released;
    panel_products<panels::order>(task);
  }
  return products;
}

const Registration registration([](py::module_& module) {
  module.def(
      "panel_products",
      [](const py::array& matrices, const Array<bool>& is_used, const Integers& group,
         const py::array& inputs) {
        return is_complex(matrices) || is_complex(inputs)
                   ? multiply<std::complex<double>>(matrices, is_used, group, inputs)
                   : multiply<double>(matrices, is_used, group, inputs);
      },
      "matrices"_a, "is_used"_a, "group"_a, "inputs"_a);
  module.def("shifted_sums", &shifted_sums, "edges"_a, "series"_a, "atoms"_a, "masses"_a, "x"_a);
  module.def("panel_convolution", &convolve, "source"_a, "target"_a, "measures"_a, "slope"_a);
});

}  // namespace semiq::binding::for_panel_convolution
