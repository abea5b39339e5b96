#include "semiq/forward_backward.hpp"

#include "binding.hpp"

namespace semiq::binding::for_forward_backward {

py::tuple run(const Integers& symbols, const Reals& emission, const Reals& transitions,
              const Reals& initial, const Reals& uniforms) {
  require_shape(symbols, {any}, "symbols");
  require_shape(emission, {any, any}, "emission");
  const Index steps = symbols.shape(0), alphabet = emission.shape(0), states = emission.shape(1);
  require(steps > 0 && states > 0, "the chain needs a step and a state");
  require_shape(transitions, {states, states}, "transitions");
  require_shape(initial, {states}, "initial");
  const Index decoded = uniforms.size() > 0 ? steps : 0;
  require_shape(uniforms, {decoded}, "uniforms");
  require_indices(symbols, alphabet, "symbols");

  Reals weights({alphabet, states}), jumps({states, states}), ends({Index{2}, states});
  Integers paths({Index{2}, decoded});
  const HiddenChain chain{
      symbols.data(), emission.data(), transitions.data(), initial.data(), steps, alphabet, states};
  const Posterior out{weights.mutable_data(), jumps.mutable_data(), ends.mutable_data(),
                      decoded > 0 ? uniforms.data() : nullptr, paths.mutable_data()};
  double log_likelihood;
  {
    const py::gil_scoped_release released;
    log_likelihood = forward_backward(chain, out);
  }
  return py::make_tuple(log_likelihood, weights, jumps, ends, paths);
}

const Registration registration([](py::module_& module) {
  module.def("forward_backward", run, "symbols"_a, "emission"_a, "transitions"_a, "initial"_a,
             "uniforms"_a);
});

}  // namespace semiq::binding::for_forward_backward
