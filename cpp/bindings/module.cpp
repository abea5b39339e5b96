#include "binding.hpp"

namespace {

bool has_avx2() {
#if defined(__x86_64__) && defined(__GNUC__)
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
         __builtin_cpu_supports("bmi") && __builtin_cpu_supports("bmi2");
#else
  return false;
#endif
}

void raise_pending_signal() {
  const pybind11::gil_scoped_acquire gil;
  if (PyErr_CheckSignals() != 0) throw pybind11::error_already_set();
}

}  // namespace

// The indirection lets SEMIQ_MODULE expand before pybind11 pastes it into names.
#define SEMIQ_DEFINE_MODULE(name, variable) PYBIND11_MODULE(name, variable)

SEMIQ_DEFINE_MODULE(SEMIQ_MODULE, module) {
  semiq::interrupt_hook = raise_pending_signal;
  module.def("has_avx2", has_avx2);
  module.def("set_threads", [](int count) { semiq::thread_limit = count; });
  for (const auto add_kernels : semiq::binding::Registration::all()) add_kernels(module);
}
