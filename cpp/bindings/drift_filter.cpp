#include "semiq/drift_filter.hpp"

#include "binding.hpp"

namespace semiq::binding::for_drift_filter {

py::tuple run(const Reals& count, const Reals& exposure, const Reals& settings, double first_level,
              double memory, double worst) {
  require_shape(count, {any}, "count");
  require_shape(exposure, {count.size()}, "exposure");
  require_shape(settings, {any, 6}, "settings");
  const Index size = settings.shape(0);
  Reals scores(size), parts({size, Index{3}}), covariances({size, Index{3}, Index{3}});
  const DriftingCounts data{count.data(), exposure.data(), count.size(),
                            first_level,  memory,          worst};
  const double* row = settings.data();
  double *score = scores.mutable_data(), *part = parts.mutable_data(),
         *covariance = covariances.mutable_data();
  {
    const py::gil_scoped_release released;
    for (Index k = 0; k < size; ++k, row += 6) {
      const DriftSetting setting{row[0], row[1], row[2], row[3], row[4], row[5]};
      score[k] = drift_filter(data, setting, part + 3 * k, covariance + 9 * k);
    }
  }
  return py::make_tuple(scores, parts, covariances);
}

const Registration registration([](py::module_& module) {
  module.def("drift_filter", run, "count"_a, "exposure"_a, "settings"_a, "first_level"_a,
             "memory"_a, "worst"_a);
});

}  // namespace semiq::binding::for_drift_filter
