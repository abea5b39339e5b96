#include "samplers.hpp"
#include "semiq/factorial_moments.hpp"
#include "semiq/jacobi_recursion.hpp"
#include "semiq/level_recursion.hpp"
#include "semiq/poisson_mixture.hpp"
#include "semiq/simulate_occupancy.hpp"
#include "term_list.hpp"

namespace semiq::binding::for_occupancy {

template <class Matrix>
Reals to_array(const Matrix& matrix) {
  Reals array({matrix.rows(), matrix.cols()});
  Eigen::Map<DynamicMatrix>(array.mutable_data(), matrix.rows(), matrix.cols()) = matrix;
  return array;
}

Eigen::ArrayXd finite_logarithms(const double* data, Index count) {
  return Eigen::Map<const Eigen::ArrayXd>(data, count).max(log_zero).min(log_infinity);
}

Reals moments(const py::list& sojourns, const Reals& log_mix, Index states, Index order) {
  const Index count = sojourns.size();
  require_shape(log_mix, {any, count}, "log_mix");
  require(order >= 0 && states > 0 && states <= log_mix.shape(0),
          "order or states is out of range");
  std::vector<MomentBranch> branches;
  for (const auto& entry : sojourns) {
    const auto [state, log_level, logs] = entry.cast<std::tuple<Index, double, Reals>>();
    require(state >= 0 && state < states && logs.size() > 0, "a sojourn is out of range");
    MomentBranch& branch = branches.emplace_back();
    branch.state = state;
    branch.log_level = std::max(log_level, log_zero);
    if (logs.ndim() == 1) {
      require_shape(logs, {order + 1}, "the growth of a sojourn");
      branch.log_growth = finite_logarithms(logs.data(), order + 1);
      continue;
    }
    require_shape(logs, {3, any}, "the rule of a sojourn");
    branch.log_weight = finite_logarithms(logs.data(0, 0), logs.shape(1));
    branch.log_kept = finite_logarithms(logs.data(1, 0), logs.shape(1));
    branch.log_lost = finite_logarithms(logs.data(2, 0), logs.shape(1));
  }
  Eigen::ArrayXXd logs = Eigen::Map<const DynamicMatrix>(log_mix.data(), log_mix.shape(0), count);
  {
    const py::gil_scoped_release released;
    logs = factorial_moments(branches, logs.max(log_zero), states, order);
    logs = logs.unaryExpr([](double x) {
      return x < log_zero / 1e50 ? -HUGE_VAL : x > log_infinity / 1e50 ? HUGE_VAL : x;
    });
  }
  return to_array(logs.matrix());
}

Reals levels(const Reals& rates, const Reals& birth, const Reals& death, const Reals& readout,
             Index first, Index middle, Index last) {
  const Index phases = birth.size();
  require_shape(rates, {phases, phases}, "rates");
  require_shape(death, {phases}, "death");
  require_shape(readout, {phases, any}, "readout");
  require(phases > 0 && 0 <= first && first <= middle && middle <= last,
          "the levels are out of order");
  Reals pmf({last - first + 1, readout.shape(1)});
  const LevelProblem problem{phases,         readout.shape(1),  first,        middle,
                             last,           rates.data(),      birth.data(), death.data(),
                             readout.data(), pmf.mutable_data()};
  {
    const py::gil_scoped_release released;
    level_recursion(problem);
  }
  return pmf;
}

py::tuple jacobi(const Integers& links, const Reals& maps, Index laws, Index size,
                 double resolution) {
  require_shape(links, {any, 2}, "links");
  require_shape(maps, {links.shape(0), 3}, "maps");
  require(laws > 0 && size > 0, "laws and size must be positive");
  require_indices(links, laws, "links");
  std::vector<AffineImage> images;
  for (Index k = 0; k < links.shape(0); ++k) {
    images.push_back({links.at(k, 0), links.at(k, 1), maps.at(k, 0), maps.at(k, 1), maps.at(k, 2)});
  }
  DynamicMatrix diagonal, beside;
  {
    const py::gil_scoped_release released;
    jacobi_recursion(images, laws, size, resolution, diagonal, beside);
  }
  return py::make_tuple(to_array(diagonal), to_array(beside));
}

Reals mixture(const Reals& means, const Reals& weights, double floor, Index first, Index size) {
  require_shape(means, {any, any}, "means");
  const Index columns = means.shape(0), count = means.shape(1);
  require_shape(weights, {columns, count}, "weights");
  require(floor >= 1e-305 && first >= 0 && size >= 0, "floor, first or size is out of range");
  for (Index k = 0; k < means.size(); ++k) {
    require(means.data()[k] >= 0 && means.data()[k] < 1e10, "a mean is out of range");
  }
  Reals pmf({columns, size});
  double* out = pmf.mutable_data();
  {
    const py::gil_scoped_release released;
    std::fill_n(out, columns * size, 0.0);
    parallel_for(columns, 300 * std::sqrt(first + size) * count * columns, [&](Index j) {
      poisson_mixture(means.data() + j * count, weights.data() + j * count, count, floor, first,
                      size, out + j * size);
    });
  }
  return pmf;
}

py::list simulate(const Reals& start, const Reals& transitions, const Integers& law,
                  const py::list& sojourns, const Reals& arrival_rate, const Reals& speed,
                  const py::list& services, const Integers& service, double warm_up,
                  double duration, Index runs, std::uint64_t seed) {
  const Index states = start.size();
  require(states > 0 && runs >= 0, "there must be a state");
  require_shape(transitions, {states, states}, "transitions");
  require_shape(law, {states, states}, "law");
  require_indices(law, sojourns.size(), "law");
  require_shape(arrival_rate, {states}, "arrival_rate");
  require_shape(speed, {states}, "speed");
  require_shape(service, {states}, "service");
  require_indices(service, services.size(), "service");
  for (Index i = 0; i < states; ++i) {
    require(arrival_rate.at(i) >= 0 && speed.at(i) >= 0 && std::isfinite(speed.at(i) * duration),
            "rates and speeds must be finite and not negative");
  }
  const OccupancyModel model{states,       start.data(),          transitions.data(),
                             law.data(),   to_samplers(sojourns), arrival_rate.data(),
                             speed.data(), to_samplers(services), service.data()};
  std::vector<std::vector<double>> exposures(runs);
  {
    const py::gil_scoped_release released;
    parallel_for(runs, 1e8, [&](Index stream) {
      OccupancyRun run(model, Random(seed, stream));
      run.advance(warm_up);
      exposures[stream] = run.advance(duration);
    });
  }
  py::list tables;
  for (auto& exposure : exposures) {
    tables.append(Reals({static_cast<Index>(exposure.size()) / states, states}, exposure.data()));
    exposure = {};
  }
  return tables;
}

const Registration registration([](py::module_& module) {
  module.def("factorial_moments", moments, "sojourns"_a, "log_mix"_a, "states"_a, "order"_a);
  module.def("level_recursion", levels, "rates"_a, "birth"_a, "death"_a, "readout"_a, "first"_a,
             "middle"_a, "last"_a);
  module.def("jacobi_recursion", jacobi, "links"_a, "maps"_a, "laws"_a, "size"_a, "resolution"_a);
  module.def("poisson_mixture", mixture, "means"_a, "weights"_a, "floor"_a, "first"_a, "size"_a);
  module.def("simulate_occupancy", simulate, "start"_a, "transitions"_a, "law"_a, "sojourns"_a,
             "arrival_rate"_a, "speed"_a, "services"_a, "service"_a, "warm_up"_a, "duration"_a,
             "runs"_a, "seed"_a);
});

}  // namespace semiq::binding::for_occupancy
