#include "samplers.hpp"
#include "semiq/elimination.hpp"

namespace semiq::binding::for_basics {

Reals stationary(const Reals& rates) {
  require_shape(rates, {any, any}, "rates");
  const Index size = rates.shape(0);
  require_shape(rates, {size, size}, "rates");
  Reals law(size);
  Eigen::Map<Eigen::VectorXd> out(law.mutable_data(), size);
  {
    const py::gil_scoped_release released;
    out = stationary_law(Eigen::Map<const DynamicMatrix>(rates.data(), size, size));
  }
  return law;
}

Reals draw(const py::list& law, Index count, std::uint64_t seed) {
  require(count >= 0, "count is negative");
  const Sampler sampler = to_sampler(law);
  Reals draws(count);
  double* out = draws.mutable_data();
  {
    const py::gil_scoped_release released;
    constexpr Index run = 1 << 15;
    parallel_for((count + run - 1) / run, 30.0 * count, [&](Index stream) {
      Random random(seed, stream);
      sampler.fill(random, out + stream * run, std::min(run, count - stream * run));
    });
  }
  return draws;
}

const Registration registration([](py::module_& module) {
  module.def("stationary_law", stationary, "rates"_a);
  module.def("draw", draw, "law"_a, "count"_a, "seed"_a);
});

}  // namespace semiq::binding::for_basics
