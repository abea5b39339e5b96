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

py::tuple convolve(const Reals& source, const Reals& target, const py::sequence& measures,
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
  const auto joined = panels::joined_panels(from, to, views, slope);
  const Index count = joined.size(), order = panels::order;
  Reals blocks({count, order, order});
  Integers places({count, Index{3}});
  std::copy(joined.begin(), joined.end(), reinterpret_cast<BlockPlace*>(places.mutable_data()));
  double* out = blocks.mutable_data();
  {
    const py::gil_scoped_release released;
    panels::panel_convolution(from, to, views, slope, joined, out);
  }
  return py::make_tuple(blocks, places);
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
py::array multiply(const Array<Scalar>& blocks, const Integers& places, Index rows,
                   const Integers& group, const Array<Scalar>& inputs) {
  require_shape(blocks, {any, panels::order, panels::order}, "blocks");
  require_shape(places, {blocks.shape(0), 3}, "places");
  require_shape(group, {any}, "group");
  require_shape(inputs, {group.size(), any}, "inputs");
  const Index count = group.size(), columns = inputs.shape(1) / panels::order;
  require_shape(inputs, {count, columns * panels::order}, "inputs");
  require(rows >= 0, "rows is out of range");
  const auto* first = reinterpret_cast<const BlockPlace*>(places.data());
  require(std::all_of(first, first + places.shape(0),
                      [&](const BlockPlace& at) { return at.column >= 0 && at.column < columns; }),
          "places holds a column out of range");
  Array<Scalar> products({count, rows * panels::order});
  const PanelProducts<Scalar> task{rows,         columns,       blocks.shape(0),
                                   count,        blocks.data(), first,
                                   group.data(), inputs.data(), products.mutable_data()};
  {
    const py::gil_scoped_release released;
    panel_products<panels::order>(task);
  }
  return products;
}

const Registration registration([](py::module_& module) {
  module.def(
      "panel_products",
      [](const py::array& blocks, const Integers& places, Index rows, const Integers& group,
         const py::array& inputs) {
        return is_complex(blocks) || is_complex(inputs)
                   ? multiply<std::complex<double>>(blocks, places, rows, group, inputs)
                   : multiply<double>(blocks, places, rows, group, inputs);
      },
      "blocks"_a, "places"_a, "rows"_a, "group"_a, "inputs"_a);
  module.def("shifted_sums", &shifted_sums, "edges"_a, "series"_a, "atoms"_a, "masses"_a, "x"_a);
  module.def("panel_convolution", &convolve, "source"_a, "target"_a, "measures"_a, "slope"_a);
});

}  // namespace semiq::binding::for_panel_convolution
