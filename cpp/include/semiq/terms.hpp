// A matrix that varies along a line, as a sum of terms weight · function(x) at (row, column).
#pragma once

#include <Eigen/Core>
#include <complex>
#include <type_traits>

#include "semiq/parallel.hpp"

namespace semiq {

struct Term {
  Index row;
  Index column;    // one past the last column marks a source, which multiplies 1
  Index function;  // -1 for the constant 1
  double weight;
};

template <class Scalar>
using Dense = Eigen::Matrix<Scalar, Eigen::Dynamic, Eigen::Dynamic>;

template <class Scalar>
inline constexpr bool is_real = std::is_same_v<Scalar, double>;

// A cheap stand-in for the modulus, at most √2 times too large.
inline double magnitude(double x) { return std::abs(x); }
inline double magnitude(std::complex<double> z) { return std::abs(z.real()) + std::abs(z.imag()); }

template <class Matrix>
double largest(const Matrix& matrix) {
  return matrix.unaryExpr([](auto x) { return magnitude(x); })
      .template maxCoeff<Eigen::PropagateNaN>();
}

}  // namespace semiq
