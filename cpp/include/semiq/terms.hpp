// A matrix that varies along a line, as a sum of terms weight · function(x) at (row, column).
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <complex>
#include <numeric>
#include <type_traits>
#include <vector>

#include "semiq/parallel.hpp"

namespace semiq {

struct Term {
  Index row;
  Index column;    // one past the last column marks a source, which multiplies 1
  Index function;  // -1 for the constant 1
  double weight;
};

// The terms of row i are all[starts[i]] to all[starts[i + 1] - 1], in the order given.
struct TermsByRow {
  struct Row {
    const Term *first, *last;
    const Term* begin() const { return first; }
    const Term* end() const { return last; }
  };
  std::vector<Term> all;
  std::vector<Index> starts;

  TermsByRow() = default;
  TermsByRow(std::vector<Term> terms, Index rows) : all(std::move(terms)), starts(rows + 1) {
    std::stable_sort(all.begin(), all.end(), [](auto& a, auto& b) { return a.row < b.row; });
    for (const Term& t : all) ++starts[t.row + 1];
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
  }

  Row operator[](Index row) const {
    return {all.data() + starts[row], all.data() + starts[row + 1]};
  }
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
