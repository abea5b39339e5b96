#include "semiq/workload_path.hpp"

#include "samplers.hpp"

namespace semiq::binding::for_workload_path {

py::tuple run(const py::tuple& t, Index start, Index skipped, Index count, std::uint64_t seed) {
  require(t.size() == 14, "a recursion has fourteen fields");
  auto laws = to_samplers(t[0].cast<py::list>());
  const auto cumulative = t[1].cast<Reals>(), holding = t[2].cast<Reals>();
  const auto rising = t[4].cast<Reals>(), pause_rate = t[7].cast<Reals>();
  const auto service = t[3].cast<Integers>(), up = t[5].cast<Integers>();
  const auto down = t[6].cast<Integers>(), pause = t[8].cast<Integers>();
  const Index d = service.size(), known = laws.size(), fraction = t[9].cast<Index>();
  const bool modulated = holding.size() > 0;
  require_shape(cumulative, {d, modulated ? 2 * d : d}, "cumulative");
  require_shape(holding, {modulated ? d : 0}, "holding");
  require_shape(rising, {d, d}, "rising");
  require_shape(up, {d, d}, "up");
  require_shape(down, {d, d}, "down");
  require_shape(pause_rate, {d}, "pause_rate");
  require_shape(pause, {d}, "pause");
  for (const Integers& positions : {service, up, down, pause})
    require_indices(positions, known, "laws");
  require(fraction < known && start >= 0 && start < d, "fraction or start is out of range");
  require(skipped >= 0 && count >= 0, "the numbers of customers cannot be negative");

  const WorkloadRecursion recursion{std::move(laws),
                                    d,
                                    cumulative.data(),
                                    modulated ? holding.data() : nullptr,
                                    service.data(),
                                    rising.data(),
                                    up.data(),
                                    down.data(),
                                    pause_rate.data(),
                                    pause.data(),
                                    fraction,
                                    t[10].cast<double>(),
                                    t[11].cast<double>(),
                                    t[12].cast<double>(),
                                    t[13].cast<double>()};
  Reals values(count);
  Array<std::int32_t> visited(count);
  double* value_data = values.mutable_data();
  std::int32_t* visited_data = visited.mutable_data();
  {
    const py::gil_scoped_release released;
    workload_path(recursion, start, skipped, count, seed, value_data, visited_data);
  }
  return py::make_tuple(values, visited);
}

const Registration registration([](py::module_& module) {
  module.def("workload_path", &run, "recursion"_a, "start"_a, "skipped"_a, "count"_a, "seed"_a);
});

}  // namespace semiq::binding::for_workload_path
