// Gaussian elimination without subtraction (Grassmann, Taksar and Heyman 1985), which keeps the
// relative accuracy of every entry however far apart the rates are.
#pragma once

#include <Eigen/Core>

#include "semiq/parallel.hpp"

namespace semiq {

template <int Rows, int Columns = Rows>
using RowMatrix =
    Eigen::Matrix<double, Rows, Columns, Columns == 1 ? Eigen::ColMajor : Eigen::RowMajor>;
using DynamicMatrix = RowMatrix<Eigen::Dynamic>;

// The row vector p with p Q = 0 and sum 1, where Q has these off-diagonal rates; the diagonal is
// ignored. The result is 0 unless every state leads to state 0.
inline Eigen::VectorXd stationary_law(DynamicMatrix rates) {
  const Index size = rates.rows();
  Eigen::VectorXd law = Eigen::VectorXd::Zero(size);
  for (Index k = size - 1; k > 0; --k) {
    if (k > 100) check_interrupt();
    const double leaving = rates.row(k).head(k).sum();
    if (!(leaving > 0)) return law;
    for (Index i = 0; i < k; ++i) {
      const double share = rates(i, k) /= leaving;
      if (share != 0) rates.row(i).head(k) += share * rates.row(k).head(k);
    }
  }
  if (size > 0) law[0] = 1;
  for (Index k = 1; k < size; ++k) {
    law[k] = law.head(k).dot(rates.col(k).head(k));
    if (law[k] > 1e100) law /= double(law[k]);
  }
  return law / law.sum();
}

// Overwrites `right` with X, where (diag(loss + rates 1) - rates) X = right and all are
// non-negative. The diagonal of `rates` is ignored; `rates` and `loss` are used up.
template <class Rates, class Loss, class Right>
EIGEN_ALWAYS_INLINE void solve_m_matrix(Rates& rates, Loss& loss, Right& right) {
  constexpr bool large = Rates::RowsAtCompileTime == Eigen::Dynamic;
  const Index size = rates.rows();
  for (Index k = 0; k < size; ++k) {
    double pivot = loss[k];
    for (Index j = k + 1; j < size; ++j) pivot += rates(k, j);
    const double inverse = rates(k, k) = 1 / pivot;
    for (Index i = k + 1; i < size; ++i) {
      if (large && rates(i, k) == 0) continue;
      const double share = rates(i, k) * inverse;
      for (Index j = k + 1; j < size; ++j) rates(i, j) += share * rates(k, j);
      loss[i] += share * loss[k];
      right.row(i) += share * right.row(k);
    }
  }
  for (Index k = size - 1; k >= 0; --k) {
    for (Index j = k + 1; j < size; ++j) {
      if (!large || rates(k, j) != 0) right.row(k) += rates(k, j) * right.row(j);
    }
    right.row(k) *= rates(k, k);
  }
}

}  // namespace semiq
