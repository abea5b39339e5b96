#include "semiq/orbit_sweep.hpp"

#include "binding.hpp"
#include "semiq/exponential_sum.hpp"

namespace semiq::binding::for_orbit_sweep {

// The arrays of a problem, kept alive. They come as the tuple that the NumPy twin describes.
struct Held {
  Complexes points, gains, pulse;
  Integers origin;
  Complexes routes, upper, exits, inflow, offset, source, start;

  static Held from(const py::tuple& t) {
    require(t.size() == 11, "a sweep has eleven arrays");
    const auto at = [&](int i) { return t[i].cast<Complexes>(); };
    return {at(0), at(1), at(2), t[3].cast<Integers>(), at(4), at(5), at(6), at(7),
            at(8), at(9), at(10)};
  }

  orbits::Problem checked() const {
    require_shape(points, {any, any}, "points");
    require_shape(origin, {any}, "origin");
    require_shape(exits, {any, any}, "exits");
    require_shape(start, {any, exits.shape(1)}, "start");
    const Index steps = points.shape(0), count = points.shape(1), rows = start.shape(0);
    const Index phases = exits.shape(0), states = exits.shape(1), channels = origin.size();
    require_shape(gains, {channels, steps, count}, "gains");
    require_shape(pulse, {steps, count}, "pulse");
    require_indices(origin, states, "origin");
    require_shape(routes, {channels, phases + states}, "routes");
    require_shape(upper, {phases, phases}, "upper");
    require_shape(inflow, {rows, phases}, "inflow");
    require_shape(offset, {rows, states}, "offset");
    require_shape(source, {rows, states}, "source");
    return {steps,         count,         rows,          states,        phases,        channels,
            points.data(), gains.data(),  pulse.data(),  origin.data(), routes.data(), upper.data(),
            exits.data(),  inflow.data(), offset.data(), source.data(), start.data()};
  }
};

Complexes orbit_values(const py::tuple& sweep, Index skipped) {
  const Held held = Held::from(sweep);
  const orbits::Problem p = held.checked();
  require(skipped >= 0 && skipped <= p.steps, "skipped must be between 0 and the steps");
  Complexes values({p.steps - skipped, p.orbits, p.rows, p.states});
  auto* out = values.mutable_data();
  {
    const py::gil_scoped_release released;
    orbits::orbit_values(p, skipped, out);
  }
  return values;
}

Complexes orbit_integrals(const py::tuple& sweep, const Complexes& weights, const Reals& poles) {
  const Held held = Held::from(sweep);
  const orbits::Problem p = held.checked();
  require_shape(weights, {p.steps, p.orbits}, "weights");
  require_shape(poles, {any}, "poles");
  const Index tests = poles.size();
  Complexes sums({tests, p.rows, p.phases});
  auto* out = sums.mutable_data();
  {
    const py::gil_scoped_release released;
    orbits::orbit_integrals(p, weights.data(), poles.data(), tests, out);
  }
  return sums;
}

Reals sum_exponentials(const Complexes& rates, const Complexes& weights, const Reals& x) {
  require_shape(rates, {any}, "rates");
  require_shape(weights, {rates.size(), any}, "weights");
  require_shape(x, {any}, "x");
  const Index terms = rates.size(), columns = weights.shape(1), count = x.size();
  for (Index i = 0; i < count; ++i) require(x.data()[i] >= 0, "x cannot be negative or NaN");
  Reals sums({count, columns});
  double* out = sums.mutable_data();
  {
    const py::gil_scoped_release released;
    exponential_sum(rates.data(), weights.data(), terms, columns, x.data(), count, out);
  }
  return sums;
}

const Registration registration([](py::module_& module) {
  module.def("orbit_values", &orbit_values, "sweep"_a, "skipped"_a);
  module.def("orbit_integrals", &orbit_integrals, "sweep"_a, "weights"_a, "poles"_a);
  module.def("exponential_sum", &sum_exponentials, "rates"_a, "weights"_a, "x"_a);
});

}  // namespace semiq::binding::for_orbit_sweep
