// The ordered product M[0] M[1] ... M[n-1] of square matrices.
#pragma once

#include <Eigen/Core>
#include <type_traits>
#include <vector>

#include "semiq/parallel.hpp"

namespace semiq {

namespace detail {

// Row-major products, seen in Eigen's column-major order as P' <- M' P'. Small matrices keep
// several runs going at once, since each product must wait for the one before it.
template <class Scalar, int Size>
void multiply_run(const Scalar* matrices, Index count, Index size, Scalar* product) {
  using Matrix = Eigen::Matrix<Scalar, Size, Size>;
  const auto factor = [&](Index k) {
    return Eigen::Map<const Matrix>(matrices + k * size * size, size, size);
  };
  Matrix first = Matrix::Identity(size, size), second = first, scratch = first;
  const auto append = [&](Matrix& run, const auto& matrix) {
    if constexpr (Size == Eigen::Dynamic) {
      scratch.noalias() = matrix * run;
      run.swap(scratch);
    } else {
      run = matrix.lazyProduct(run).eval();
    }
  };
  const Index half = Size == Eigen::Dynamic ? 0 : count / 2;
  for (Index k = 0; k < half; ++k) {
    append(first, factor(k));
    append(second, factor(half + k));
  }
  for (Index k = 2 * half; k < count; ++k) append(second, factor(k));
  if (half > 0) append(first, second);
  Eigen::Map<Matrix>(product, size, size) = half > 0 ? first : second;
}

template <class Scalar>
void multiply_any_run(const Scalar* matrices, Index count, Index size, Scalar* product) {
  switch (size) {
    case 1:
      return multiply_run<Scalar, 1>(matrices, count, size, product);
    case 2:
      return multiply_run<Scalar, 2>(matrices, count, size, product);
    case 3:
      return multiply_run<Scalar, 3>(matrices, count, size, product);
    case 4:
      return multiply_run<Scalar, 4>(matrices, count, size, product);
    case 8:
      if constexpr (std::is_same_v<Scalar, double>) {
        return multiply_run<Scalar, 8>(matrices, count, size, product);
      }
      [[fallthrough]];
    default:
      return multiply_run<Scalar, Eigen::Dynamic>(matrices, count, size, product);
  }
}

}  // namespace detail

// matrices: (count, size, size), row-major. product: (size, size).
// The split into runs depends on the input alone, so rounding does not depend on the threads.
template <class Scalar>
void chain_product(const Scalar* matrices, Index count, Index size, Scalar* product) {
  const double flops = 2.0 * size * size * size + 30;
  const Index length = std::max<Index>(16, static_cast<Index>(2e6 / flops));
  const Index runs = (count + length - 1) / length;
  if (runs <= 1) return detail::multiply_any_run(matrices, count, size, product);
  std::vector<Scalar> partial(runs * size * size);
  parallel_for(runs, flops * count, [&](Index run) {
    detail::multiply_any_run(matrices + run * length * size * size,
                             std::min(length, count - run * length), size,
                             partial.data() + run * size * size);
  });
  chain_product(partial.data(), runs, size, product);
}

}  // namespace semiq
