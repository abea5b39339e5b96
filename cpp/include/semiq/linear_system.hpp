// The problem that the product integral solves: mass ∘ y' = A(x) y + b(x), for several points
// (values of a parameter) at once. The functions in A and b are polynomials on panels.
#pragma once

#include <algorithm>
#include <vector>

#include "semiq/terms.hpp"

namespace semiq {

template <class Scalar>
struct LinearSystem {
  Index size;
  std::vector<Term> terms;
  const double* mass;  // (size); a row of mass 0 is an algebraic equation
  Index block;         // A is block lower triangular, and each block has its own scale for errors
  Index functions, panels, order;
  const double* edges;  // (panels + 1)
  // (points, functions, panels, order), of 1, s, s², ..., where s runs over [-1, 1] in a panel
  const Scalar* powers;
  double tol, floor;  // a step may err by tol · max(floor, the size of the block)

  const Scalar* polynomial(Index point, Index function, Index panel) const {
    return powers + ((point * functions + function) * panels + panel) * order;
  }

  double half_width(Index panel) const { return (edges[panel + 1] - edges[panel]) / 2; }

  double local(Index panel, double x) const {
    return std::clamp((x - edges[panel]) / half_width(panel) - 1, -1.0, 1.0);
  }

  // [A b] at s, of shape (size, size + 1).
  void evaluate(Index point, Index panel, double s, std::vector<Scalar>& values,
                Dense<Scalar>& matrix) const {
    values.assign(functions + 1, 1);
    for (Index f = 0; f < functions; ++f) {
      const Scalar* c = polynomial(point, f, panel);
      Scalar value = 0;
      for (Index m = order - 1; m >= 0; --m) value = value * s + c[m];
      values[f + 1] = value;
    }
    matrix.setZero(size, size + 1);
    for (const Term& t : terms) matrix(t.row, t.column) += t.weight * values[t.function + 1];
  }
};

}  // namespace semiq
