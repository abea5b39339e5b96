#include "semiq/marked_chain.hpp"

#include "term_list.hpp"

namespace semiq::binding::for_marked_chain {

Complexes walk(const Integers& places, const Reals& chances, const Integers& state,
               const Integers& lag, const Reals& level, double far_level, double unit,
               const py::list& stages, const Reals& weights, const Reals& whole,
               const Reals& under_way, const Complexes& theta) {
  const Index stays = state.size(), kinds = whole.size();
  require_shape(level, {kinds, any}, "level");
  const Index states = level.shape(1);
  require_shape(under_way, {states, any}, "under_way");
  require_shape(theta, {any, kinds}, "theta");
  require_shape(lag, {stays}, "lag");
  require_indices(state, states, "state");
  const Index window = under_way.shape(1), points = theta.shape(0);
  require(stays > 0 && !stages.empty(), "there must be a stay and a stage");
  for (Index s = 0; s < stays; ++s) {
    require(lag.at(s) > 0 && lag.at(s) <= window, "a lag is out of range");
  }
  TermsByRow back(to_terms(places, chances, states, stays - 1, 0), states);

  std::vector<std::pair<Reals, Reals>> held;
  std::vector<ChainStage> views;
  for (const auto& stage : stages) {
    const auto& [tails, mixing] = held.emplace_back(stage.cast<std::pair<Reals, Reals>>());
    require_shape(tails, {any, any, kinds}, "tails");
    require_shape(mixing, {tails.shape(0), views.empty() ? 0 : views.back().shifts}, "mixing");
    require(tails.shape(1) >= window, "a stage is too short");
    views.push_back({tails.shape(0), tails.shape(1) - window, tails.data(), mixing.data()});
  }
  require_shape(weights, {views.back().shifts}, "weights");
  Complexes values({points, states});
  const MarkedChain chain{states,
                          stays,
                          kinds,
                          points,
                          window,
                          std::move(back),
                          state.data(),
                          lag.data(),
                          level.data(),
                          far_level,
                          unit,
                          std::move(views),
                          weights.data(),
                          whole.data(),
                          under_way.data(),
                          theta.data(),
                          values.mutable_data()};
  {
    const py::gil_scoped_release released;
    marked_chain(chain);
  }
  return values;
}

const Registration registration([](py::module_& module) {
  module.def("marked_chain", walk, "places"_a, "chances"_a, "state"_a, "lag"_a, "level"_a,
             "far_level"_a, "unit"_a, "stages"_a, "weights"_a, "whole"_a, "under_way"_a, "theta"_a);
});

}  // namespace semiq::binding::for_marked_chain
