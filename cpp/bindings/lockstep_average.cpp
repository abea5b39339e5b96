#include "semiq/lockstep_average.hpp"

#include "binding.hpp"

namespace semiq::binding {
namespace {

Complexes run(const Complexes& theta, const Reals& backward, const Reals& levels,
              const Reals& served, const Reals& oldest, const Reals& weights, double unit) {
  require_shape(theta, {any}, "theta");
  require_shape(levels, {any}, "levels");
  require_shape(served, {any, any}, "served");
  const Index points = theta.shape(0), states = levels.shape(0), shifts = served.shape(0);
  require_shape(backward, {states, states}, "backward");
  require_shape(oldest, {shifts}, "oldest");
  require_shape(weights, {shifts}, "weights");
  Complexes average({points, states});
  std::complex<double>* out = average.mutable_data();
  const Lockstep chain{backward.data(), levels.data(),   served.data(),
                       oldest.data(),   weights.data(),  states,
                       shifts,          served.shape(1), unit};
  {
    const py::gil_scoped_release released;
    lockstep_average(chain, theta.data(), points, out);
  }
  return average;
}

const Registration registration([](py::module_& module) {
  module.def("lockstep_average", run, "theta"_a, "backward"_a, "levels"_a, "served"_a, "oldest"_a,
             "weights"_a, "unit"_a);
});

}  // namespace
}  // namespace semiq::binding
