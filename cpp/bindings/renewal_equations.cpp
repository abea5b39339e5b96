#include "semiq/convolution_weights.hpp"
#include "semiq/renewal_collocation.hpp"
#include "term_list.hpp"

namespace semiq::binding::for_renewal_equations {

void require_band(const Integers& first, const Integers& last, const Integers& offsets,
                  Index panels) {
  require_shape(first, {panels}, "first");
  require_shape(last, {panels}, "last");
  require_shape(offsets, {panels + 1}, "offsets");
  require(offsets.at(0) == 0, "offsets must start at 0");
  for (Index k = 0; k < panels; ++k) {
    require(first.at(k) >= (k ? first.at(k - 1) : 0) &&
                first.at(k) <= std::min<Index>(k, last.at(k)) && last.at(k) <= k + 1 &&
                offsets.at(k + 1) == offsets.at(k) + last.at(k) - first.at(k),
            "first, last and offsets describe no band");
  }
}

py::tuple weigh(const Reals& edges, const Integers& first, const Integers& last,
                const Integers& offsets, const Reals& law_edges, const Reals& density,
                const Reals& atoms, const Reals& probs) {
  const Index panels = edges.size() - 1, pieces = law_edges.size() - 1;
  require(panels > 0 && pieces >= 0, "the grid or the law is empty");
  require_rising(edges, "edges must rise");
  require_band(first, last, offsets, panels);
  require_shape(density, {pieces, density_order}, "density");
  require_shape(probs, {atoms.size()}, "probs");
  constexpr Index terms = most_nodes;
  Reals values({Index{offsets.at(panels)}, terms, terms}), before({panels, terms});
  const DensityAndAtoms law{pieces,         atoms.size(), law_edges.data(),
                            density.data(), atoms.data(), probs.data()};
  const BandOf<double> band{first.data(), last.data(), offsets.data(), values.mutable_data(),
                            before.mutable_data()};
  {
    const py::gil_scoped_release released;
    convolution_weights(edges.data(), panels, law, band);
  }
  return py::make_tuple(values, before);
}

template <class Scalar>
py::tuple collocate(const py::list& bands, const Integers& channels, const Integers& places,
                    const Reals& weights, Index size, const Reals& to_series, const Reals& to_nodes,
                    double unit, const Array<Scalar>& marks, const Array<Scalar>& potentials,
                    const Array<Scalar>& before, const Array<Scalar>& source) {
  require_shape(marks, {any, any, any}, "marks");
  require_shape(channels, {any, 3}, "channels");
  const Index points = marks.shape(0), nodes = marks.shape(2), count = channels.shape(0);
  require_shape(potentials, {points, any, nodes}, "potentials");
  require_shape(before, {points, any, count}, "before");
  require_shape(to_series, {any, any}, "to_series");
  const Index columns = before.shape(1), order = to_series.shape(0);
  require_shape(to_series, {order, order}, "to_series");
  require_shape(to_nodes, {order, order}, "to_nodes");
  require(size > 0 && order > 1 && nodes % order == 0 && columns > 0, "the system is empty");
  require(order <= most_nodes, "the order is too high");
  if (source.size() > 0) require_shape(source, {points, columns, size, nodes}, "source");

  Array<Scalar> values({points, columns, size, nodes}), convolved({points, columns, count, nodes});
  RenewalSystem<Scalar> system{size,
                               nodes / order,
                               order,
                               points,
                               columns,
                               marks.shape(1),
                               potentials.shape(1),
                               {},
                               {},
                               {to_terms(places, weights, size, count, marks.shape(1)), size},
                               unit,
                               to_series.data(),
                               to_nodes.data(),
                               marks.data(),
                               potentials.data(),
                               before.data(),
                               source.size() > 0 ? source.data() : nullptr,
                               values.mutable_data(),
                               convolved.mutable_data()};
  std::vector<std::tuple<Integers, Integers, Integers, Reals, Reals>> held;
  for (const auto& entry : bands) {
    const auto& [first, last, offsets, band, beyond] =
        held.emplace_back(entry.cast<decltype(held)::value_type>());
    require_band(first, last, offsets, system.panels);
    require(band.size() == offsets.at(system.panels) * tile_size &&
                beyond.size() == system.panels * most_nodes,
            "a band has the wrong size");
    system.laws.push_back({first.data(), last.data(), offsets.data(), band.data(), beyond.data()});
  }
  for (Index c = 0; c < count; ++c) {
    const Channel channel{channels.at(c, 0), channels.at(c, 1), channels.at(c, 2)};
    require(channel.law >= 0 && channel.law < static_cast<Index>(held.size()) && channel.row >= 0 &&
                channel.row < size && channel.potential >= -1 &&
                channel.potential < system.potential_count,
            "channels holds an index out of range");
    system.channels.push_back(channel);
  }
  {
    const py::gil_scoped_release released;
    renewal_collocation(system);
  }
  return py::make_tuple(values, convolved);
}

using Complex = std::complex<double>;

const Registration registration([](py::module_& module) {
  module.def("convolution_weights", weigh, "edges"_a, "first"_a, "last"_a, "offsets"_a,
             "law_edges"_a, "density"_a, "atoms"_a, "probs"_a);
  module.def(
      "renewal_collocation",
      [](const py::list& bands, const Integers& channels, const Integers& places,
         const Reals& weights, Index size, const Reals& to_series, const Reals& to_nodes,
         double unit, const py::array& marks, const py::array& potentials, const py::array& before,
         const py::array& source) {
        const auto run = [&](auto kernel) {
          return kernel(bands, channels, places, weights, size, to_series, to_nodes, unit, marks,
                        potentials, before, source);
        };
        const bool complex =
            is_complex(marks) || is_complex(potentials) || is_complex(before) || is_complex(source);
        return complex ? run(collocate<Complex>) : run(collocate<double>);
      },
      "bands"_a, "channels"_a, "places"_a, "weights"_a, "size"_a, "to_series"_a, "to_nodes"_a,
      "unit"_a, "marks"_a, "potentials"_a, "before"_a, "source"_a);
});

}  // namespace semiq::binding::for_renewal_equations
