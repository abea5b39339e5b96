// The ordered product M[0] M[1] ... M[n-1] of square matrices.
#pragma once

#include <Eigen/Core>
#include <type_traits>
#include <vector>

#include "semiq/parallel.hpp"

namespace semiq {

namespace detail {

// out = left · right for column-major squares of size 8 or more, in tiles of 8 × 4 that stay in
// registers. Up to about 64, packing the operands as Eigen does costs more than it saves.
inline void multiply_tiled(const double* left, const double* right, double* out, Index size) {
  using Column = Eigen::Matrix<double, 8, 1>;
  for (Index tile_column = 0; tile_column < size; tile_column += 4) {
    const Index j = std::min(tile_column, size - 4);  // the last tiles overlap the ones before
    for (Index tile_row = 0; tile_row < size; tile_row += 8) {
      const Index i = std::min(tile_row, size - 8);
      Column a = Column::Zero(), b = a, c = a, d = a;
      const double* factors = right + j * size;
      for (Index k = 0; k < size; ++k) {
        const Column column = Eigen::Map<const Column>(left + k * size + i);
        a += factors[k] * column;
        b += factors[size + k] * column;
        c += factors[2 * size + k] * column;
        d += factors[3 * size + k] * column;
      }
      Eigen::Map<Column>(out + j * size + i) = a;
      Eigen::Map<Column>(out + (j + 1) * size + i) = b;
      Eigen::Map<Column>(out + (j + 2) * size + i) = c;
      Eigen::Map<Column>(out + (j + 3) * size + i) = d;
    }
  }
}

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
      if constexpr (std::is_same_v<Scalar, double>) {
        if (size >= 8 && size <= 64) {
          multiply_tiled(matrix.data(), run.data(), scratch.data(), size);
          return run.swap(scratch);
        }
      }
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
