// Σ_k weights[k] · Poisson(means[k]), with the relative accuracy of each term.
#pragma once

#include <cmath>
#include <vector>

#include "semiq/parallel.hpp"

namespace semiq {

// Adds to pmf[0 .. size), the probabilities from the count `first` on. Terms below `floor` are left
// out. Each law is built outward from its mode and then normalised, so no factorial is needed.
inline void poisson_mixture(const double* means, const double* weights, Index count, double floor,
                            Index first, Index size, double* pmf) {
  std::vector<double> up, down;
  for (Index k = 0; k < count; ++k) {
    if (!(weights[k] > floor)) continue;
    if (k % 64 == 63) check_interrupt();
    const double mean = means[k], least = std::min(floor / weights[k], 1e-20), inverse = 1 / mean;
    const Index mode = static_cast<Index>(mean);
    double total = 0, p = 1;
    up.clear();
    for (Index n = mode; p > least; p *= mean / ++n) {
      up.push_back(p);
      total += p;
    }
    down.clear();
    p = 1;
    for (Index n = mode; n > 0 && (p *= n * inverse) > least; --n) {
      down.push_back(p);
      total += p;
    }
    const double scale = weights[k] / total;
    const Index centre = mode - first;
    const Index low = std::max<Index>(0, centre - down.size());
    const Index high = std::min<Index>(size, centre + up.size());
    for (Index n = low; n < std::min(centre, size); ++n) pmf[n] += scale * down[centre - 1 - n];
    for (Index n = std::max<Index>(centre, 0); n < high; ++n) pmf[n] += scale * up[n - centre];
  }
}

}  // namespace semiq
