// Steps whose length does not depend on the fastest rate: Radau IIA collocation of order 13, and
// the matrix exponential where the coefficients are constant.
#pragma once

#include <Eigen/LU>
#include <array>
#include <limits>

#include "semiq/linear_system.hpp"

namespace semiq {

template <class Scalar>
class StiffStepper {
 public:
  using Matrix = Dense<Scalar>;
  static constexpr int stages = 7;

  explicit StiffStepper(const LinearSystem<Scalar>& system) : system_(system) {
    // The derivative at each node of the polynomial through all of them, in barycentric form.
    std::array<double, stages + 1> spread;
    for (int i = 0; i <= stages; ++i) {
      spread[i] = 1;
      for (int j = 0; j <= stages; ++j) spread[i] *= i == j ? 1 : nodes[i] - nodes[j];
    }
    for (int i = 1; i <= stages; ++i) {
      double sum = 0;
      for (int j = 0; j <= stages; ++j) {
        if (i != j) sum += derivative_[i][j] = spread[i] / spread[j] / (nodes[i] - nodes[j]);
      }
      derivative_[i][i] = -sum;
    }
  }

  // Roughly, for one step with its check, counted at the pace of a Taylor step.
  double radau_flops(Index columns) const {
    const double n = stages * system_.block, blocks = system_.size / system_.block;
    const double entries = stages * (system_.terms.size() + system_.size * system_.size * columns);
    return 3 * (is_real<Scalar> ? 1 : 4) * (blocks * n * n * (n + 40 + 3 * columns) + 4 * entries);
  }

  double exponential_flops() const {
    const double n = system_.size + 1;
    return 30 * (is_real<Scalar> ? 1 : 4) * (2 * n * n * n + 500);
  }

  // Moves y from s = from to s = to. Each step is checked against two of half the length, and costs
  // one from the budget; returns false if that runs out.
  bool radau(Index point, Index panel, double from, double to, Matrix& y, double& length,
             double& budget, double& error) {
    while (from < to) {
      if (--budget < 0) return false;
      check_interrupt();
      const bool arrives = from + 1.01 * length >= to;
      const double step = arrives ? to - from : length;
      coarse_ = fine_ = y;
      collocate(point, panel, from, step, coarse_);
      collocate(point, panel, from, step / 2, fine_);
      collocate(point, panel, from + step / 2, step / 2, fine_);
      if (!fine_.allFinite() && (step < 1e-6 || !y.allFinite())) {
        y = fine_;
        error = std::numeric_limits<double>::infinity();
        return true;
      }
      const double gap = relative_gap();
      // No step gets below the rounding in h A y.
      const double allowed = std::max(system_.tol, rounding_ * 8);
      const double change = 0.8 * std::pow(allowed / (gap + 1e-300), 1.0 / (stages + 3));
      const bool accepted = gap <= allowed || step < 1e-14;
      if (accepted) {
        y = fine_;
        from = arrives ? to : from + step;
        error += gap / 4 + 1e-15;
      }
      if (!accepted || !arrives) length = step * (change > 0.1 ? std::min(change, 5.0) : 0.1);
    }
    return true;
  }

  // y ← exp(h A) y with the source as a last column, by squaring E = exp(h A / 2^k) - I.
  void exponential(Index point, Index panel, double h, Matrix& y, double& error) {
    const Index n = system_.size;
    Matrix& rates = matrices_[0];
    system_.evaluate(point, panel, 0, values_, rates);
    for (Index i = 0; i < n; ++i) rates.row(i) *= h / system_.mass[i];
    const double norm = n * largest(rates.leftCols(n));
    const int squarings = norm > 0.25 && norm < 1e300 ? std::ilogb(norm) + 3 : 0;
    rates *= std::ldexp(1.0, -squarings);
    coarse_ = rates;
    for (int k = 12; k > 1; --k) {
      fine_.noalias() = rates.leftCols(n) * coarse_;
      coarse_ = rates + fine_ / k;
    }
    for (int k = 0; k < squarings; ++k) {
      fine_.noalias() = coarse_.leftCols(n) * coarse_;
      coarse_ = 2 * coarse_ + fine_;
    }
    fine_.noalias() = coarse_.leftCols(n) * y;
    y += fine_.colwise() + coarse_.col(n);
    error += std::numeric_limits<double>::epsilon() * (4 + norm / n);
  }

 private:
  static constexpr std::array<double, stages + 1> nodes{0,
                                                        0.029316427159784892,
                                                        0.14807859966848429,
                                                        0.3369846902811543,
                                                        0.55867151877155013,
                                                        0.7692338620300545,
                                                        0.92694567131974111,
                                                        1};

  // Solves for the increments Z_i at the nodes: mass ∘ Σ_j D_ij Z_j = h (A_i (y + Z_i) + b_i).
  void collocate(Index point, Index panel, double from, double step, Matrix& y) {
    const Index n = system_.size, block = system_.block, columns = y.cols();
    const double h = step * system_.half_width(panel);
    for (int i = 0; i < stages; ++i) {
      system_.evaluate(point, panel, from + step * nodes[i + 1], values_, matrices_[i]);
      matrices_[i] *= h;
      stage_values_[i] = y;
    }
    double stiffness = 1;
    for (Index i = 0; i < n; ++i) {
      const double mass = system_.mass[i];
      if (mass > 0) stiffness = std::max(stiffness, magnitude(matrices_[0](i, i)) / mass);
    }
    rounding_ = stiffness * std::numeric_limits<double>::epsilon();
    for (Index first = 0; first < n; first += block) {
      const Index known = first + block;
      left_.setZero(stages * block, stages * block);
      right_.resize(stages * block, columns);
      for (int i = 0; i < stages; ++i) {
        const auto rows = matrices_[i].middleRows(first, block);
        left_.block(i * block, i * block, block, block) = -rows.middleCols(first, block);
        right_.middleRows(i * block, block) =
            rows.leftCols(known).lazyProduct(stage_values_[i].topRows(known)).colwise() +
            rows.col(n);
        for (int j = 0; j < stages; ++j) {
          for (Index k = 0; k < block; ++k) {
            left_(i * block + k, j * block + k) +=
                derivative_[i + 1][j + 1] * system_.mass[first + k];
          }
        }
      }
      increments_ = factors_.compute(left_).solve(right_);
      for (int i = 0; i < stages; ++i) {
        stage_values_[i].middleRows(first, block) += increments_.middleRows(i * block, block);
      }
    }
    y = stage_values_[stages - 1];
  }

  double relative_gap() const {
    double gap = 0;
    for (Index first = 0; first < system_.size; first += system_.block) {
      const auto fine = fine_.middleRows(first, system_.block);
      const double share = largest(fine - coarse_.middleRows(first, system_.block)) /
                           std::max(system_.floor, largest(fine));
      if (!(share <= gap)) gap = share;
    }
    return gap;
  }

  const LinearSystem<Scalar>& system_;
  double derivative_[stages + 1][stages + 1] = {};
  double rounding_ = 0;
  std::vector<Scalar> values_;
  std::array<Matrix, stages> matrices_, stage_values_;
  Matrix left_, right_, increments_, coarse_, fine_;
  Eigen::PartialPivLU<Matrix> factors_;
};

}  // namespace semiq
