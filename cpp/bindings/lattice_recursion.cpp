#include "semiq/lattice_recursion.hpp"

#include "term_list.hpp"

namespace semiq::binding::for_lattice_recursion {

template <class Scalar>
py::tuple recur(const py::list& laws, const Integers& channels, const Integers& places,
                const Reals& weights, Index size, const Array<Scalar>& marks,
                const Array<Scalar>& before, const Array<Scalar>& source) {
  require_shape(marks, {any, any, any}, "marks");
  require_shape(channels, {any, 2}, "channels");
  const Index points = marks.shape(0), length = marks.shape(2), count = channels.shape(0);
  require_shape(before, {points, any, count}, "before");
  const Index columns = before.shape(1);
  require(size > 0 && columns > 0, "the system is empty");
  if (source.size() > 0) require_shape(source, {points, columns, size, length}, "source");

  Array<Scalar> values({points, columns, size, length});
  Array<Scalar> convolved({points, columns, count, length});
  LatticeSystem<Scalar> system{size,
                               length,
                               points,
                               columns,
                               marks.shape(1),
                               {},
                               {},
                               to_terms(places, weights, size, count, marks.shape(1)),
                               marks.data(),
                               before.data(),
                               source.size() > 0 ? source.data() : nullptr,
                               values.mutable_data(),
                               convolved.mutable_data()};
  std::vector<std::tuple<Integers, Reals>> held;
  for (const auto& entry : laws) {
    const auto& [lags, probs] = held.emplace_back(entry.cast<std::tuple<Integers, Reals>>());
    require_shape(lags, {probs.size()}, "lags");
    require(lags.size() > 0 && lags.at(0) >= 0 &&
                std::is_sorted(lags.data(), lags.data() + lags.size()),
            "lags must rise from 0 or more");
    system.laws.push_back({lags.size(), lags.data(), probs.data()});
  }
  for (Index c = 0; c < count; ++c) {
    const auto [law, row] = system.channels.emplace_back(channels.at(c, 0), channels.at(c, 1));
    require(law >= 0 && law < static_cast<Index>(held.size()) && row >= 0 && row < size,
            "channels holds an index out of range");
  }
  {
    const py::gil_scoped_release released;
    lattice_recursion(system);
  }
  return py::make_tuple(values, convolved);
}

const Registration registration([](py::module_& module) {
  module.def(
      "lattice_recursion",
      [](const py::list& laws, const Integers& channels, const Integers& places,
         const Reals& weights, Index size, const py::array& marks, const py::array& before,
         const py::array& source) {
        const auto run = [&](auto kernel) {
          return kernel(laws, channels, places, weights, size, marks, before, source);
        };
        const bool complex = is_complex(marks) || is_complex(before) || is_complex(source);
        return complex ? run(recur<std::complex<double>>) : run(recur<double>);
      },
      "laws"_a, "channels"_a, "places"_a, "weights"_a, "size"_a, "marks"_a, "before"_a, "source"_a);
});

}  // namespace semiq::binding::for_lattice_recursion
