// out[i] = exp(z[i]), less 1 if asked.
#pragma once

#include "semiq/exponential.hpp"
#include "semiq/parallel.hpp"

namespace semiq {

inline void complex_exponential(const std::complex<double>* z, Index count, bool less_one,
                                std::complex<double>* out) {
  constexpr Index some = 16, many = 4096;
  parallel_for((count + many - 1) / many, 40.0 * count, [&](Index part) {
    for (Index first = part * many; first < std::min(count, (part + 1) * many); first += some) {
      const int used = std::min(some, count - first);
      const auto lanes = load<some>(z + first, used);
      store(less_one ? expm1(lanes) : exp(lanes), used, out + first);
      for (Index i = first; i < first + used; ++i) {
        if (!std::isfinite(z[i].imag())) out[i] = std::exp(z[i]) - double(less_one);
      }
    }
  });
}

}  // namespace semiq
