#include "samplers.hpp"
#include "semiq/resequencing_runs.hpp"
#include "semiq/shifted_means.hpp"
#include "term_list.hpp"

namespace semiq::binding::for_resequencing {

Reals average(const Reals& edges, const Reals& coefficients, const Reals& law_edges,
              const Reals& density, const Reals& atoms, const Reals& probs, const Reals& x,
              double stretch) {
  const Index panels = edges.size() - 1, pieces = law_edges.size() - 1;
  require(panels > 0 && pieces >= 0, "the function or the law is empty");
  require_shape(coefficients, {any, panels, any}, "coefficients");
  require_shape(density, {pieces, density_order}, "density");
  require_shape(probs, {atoms.size()}, "probs");
  require(coefficients.shape(2) <= most_shifted_terms, "the order is too high");
  const LegendrePanels<double> f{coefficients.shape(0), panels, coefficients.shape(2), edges.data(),
                                 coefficients.data()};
  const DensityAndAtoms law{pieces,         atoms.size(), law_edges.data(),
                            density.data(), atoms.data(), probs.data()};
  const Index count = x.size();
  Reals means({count, f.functions});
  double* out = means.mutable_data();
  {
    const py::gil_scoped_release released;
    shifted_means(f, law, x.data(), count, stretch, out);
  }
  return means;
}

py::tuple run(const Reals& cumulative, const py::list& gaps, const Integers& gap_of,
              const py::list& services, const Integers& service_of, const Integers& starts,
              Index skipped, Index count, std::uint64_t seed) {
  require_shape(cumulative, {any, any}, "cumulative");
  const Index states = cumulative.shape(0);
  require_shape(cumulative, {states, states}, "cumulative");
  require_shape(gap_of, {states, states}, "gap_of");
  require_shape(service_of, {states, states}, "service_of");
  require_indices(gap_of, gaps.size(), "gap_of");
  require_indices(service_of, services.size(), "service_of");
  require_indices(starts, states, "starts");
  require(starts.size() > 0 && skipped >= 0 && count >= 0, "there is nothing to run");
  const ResequencingRuns runs{
      to_samplers(gaps), to_samplers(services), states,        cumulative.data(), gap_of.data(),
      service_of.data(), starts.size(),         starts.data(), skipped,           count};
  Reals values(count);
  Array<std::int32_t> visited(count);
  double* value_data = values.mutable_data();
  std::int32_t* visited_data = visited.mutable_data();
  {
    const py::gil_scoped_release released;
    resequencing_runs(runs, seed, value_data, visited_data);
  }
  return py::make_tuple(values, visited);
}

const Registration registration([](py::module_& module) {
  module.def("shifted_means", average, "edges"_a, "coefficients"_a, "law_edges"_a, "density"_a,
             "atoms"_a, "probs"_a, "x"_a, "stretch"_a);
  module.def("resequencing_runs", run, "cumulative"_a, "gaps"_a, "gap_of"_a, "services"_a,
             "service_of"_a, "starts"_a, "skipped"_a, "count"_a, "seed"_a);
});

}  // namespace semiq::binding::for_resequencing
