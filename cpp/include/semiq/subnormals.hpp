// While one of these lives, its thread takes numbers below 1e-308 for 0. On x86 each product with
// such a number takes as long as a hundred others, and the far tails of laws are full of them.
#pragma once

#if defined(__SSE2__) || defined(_M_X64)
#include <xmmintrin.h>
#endif

namespace semiq {

class WithoutSubnormals {
 public:
  WithoutSubnormals(const WithoutSubnormals&) = delete;
#if defined(__SSE2__) || defined(_M_X64)
  WithoutSubnormals() : saved_(_mm_getcsr()) { _mm_setcsr(saved_ | flush_results | flush_inputs); }
  ~WithoutSubnormals() { _mm_setcsr(saved_); }

 private:
  static constexpr unsigned flush_results = 0x8000, flush_inputs = 0x40;
  unsigned saved_;
#else
  WithoutSubnormals() {}
#endif
};

}  // namespace semiq
