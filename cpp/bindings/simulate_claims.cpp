#include "semiq/simulate_claims.hpp"

#include "samplers.hpp"

namespace semiq::binding::for_simulate_claims {

py::tuple run(const Reals& start, const Reals& chain, const py::list& sojourns,
              const Integers& sojourn_of, const Integers& kind_of, const Reals& sizes,
              const py::list& size_laws, const Integers& size_of, const py::list& delays,
              const Integers& delay_of, double discount, bool by_event, double first,
              double spacing, Index per_run, Index runs, std::uint64_t seed) {
  require_shape(start, {any}, "start");
  require_shape(sizes, {any, any}, "sizes");
  const Index states = start.shape(0), kinds = sizes.shape(0), lines = sizes.shape(1);
  require(states > 0 && per_run > 0 && runs > 0, "a state, an observation and a run are needed");
  require(first >= 0 && spacing >= 0 && std::isfinite(first + spacing), "times must be finite");
  require_shape(chain, {states, states}, "chain");
  require_shape(sojourn_of, {states, states}, "sojourn_of");
  require_shape(kind_of, {states, states}, "kind_of");
  require_shape(size_of, {kinds, lines}, "size_of");
  require_indices(size_of, size_laws.size(), "size_of");
  require_shape(delay_of, {kinds, lines}, "delay_of");
  require_indices(sojourn_of, sojourns.size(), "sojourn_of");
  require_indices(kind_of, kinds, "kind_of");
  require_indices(delay_of, delays.size(), "delay_of");
  require(static_cast<double>(runs) * per_run < 1e12, "too many observations");

  Reals values(runs * per_run);
  Integers visited(runs * per_run);
  const ClaimSource source{states,
                           lines,
                           start.data(),
                           chain.data(),
                           to_samplers(sojourns),
                           to_samplers(size_laws),
                           to_samplers(delays),
                           sojourn_of.data(),
                           kind_of.data(),
                           sizes.data(),
                           size_of.data(),
                           delay_of.data(),
                           discount};
  const Observations plan{
      by_event, first, spacing, per_run, runs, values.mutable_data(), visited.mutable_data()};
  {
    const py::gil_scoped_release released;
    simulate_claims(source, plan, seed);
  }
  return py::make_tuple(values, visited);
}

const Registration registration([](py::module_& module) {
  module.def("simulate_claims", run, "start"_a, "chain"_a, "sojourns"_a, "sojourn_of"_a,
             "kind_of"_a, "sizes"_a, "size_laws"_a, "size_of"_a, "delays"_a, "delay_of"_a,
             "discount"_a, "by_event"_a, "first"_a, "spacing"_a, "per_run"_a, "runs"_a, "seed"_a);
});

}  // namespace semiq::binding::for_simulate_claims
