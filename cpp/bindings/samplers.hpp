// Reads the laws that Python hands to a simulator.
#pragma once

#include "binding.hpp"
#include "semiq/sampler.hpp"

namespace semiq::binding {

// From a list of (weight, kind, parameters).
inline Sampler to_sampler(const py::list& parts) {
  require(!parts.empty(), "a law needs at least one part");
  Sampler sampler;
  for (const auto& entry : parts) {
    const auto [weight, kind, parameters] = entry.cast<std::tuple<double, std::string, Reals>>();
    sampler.add(weight, kind, {parameters.data(), parameters.data() + parameters.size()});
  }
  return sampler;
}

inline std::vector<Sampler> to_samplers(const py::list& laws) {
  std::vector<Sampler> samplers;
  for (const auto& law : laws) samplers.push_back(to_sampler(law.cast<py::list>()));
  return samplers;
}

}  // namespace semiq::binding
