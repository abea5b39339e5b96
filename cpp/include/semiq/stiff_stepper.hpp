// Steps whose length does not depend on the fastest rate: Radau IIA collocation of order 13, and
// the matrix exponential where the coefficients are constant.
#pragma once

#include <Eigen/LU>
#include <array>
#include <limits>

#include "semiq/linear_system.hpp"

namespace semiq {

namespace detail {

// D, the derivative at the Radau nodes of a polynomial that is 0 at 0, and its eigenvectors.
struct RadauTable {
  using Complex = std::complex<double>;
  static constexpr int stages = 7;
  static constexpr std::array<double, stages + 1> nodes{0,
                                                        0.029316427159784892,
                                                        0.14807859966848429,
                                                        0.3369846902811543,
                                                        0.55867151877155013,
                                                        0.7692338620300545,
                                                        0.92694567131974111,
                                                        1};
  Eigen::Matrix<double, stages, stages> derivative;
  std::array<Complex, stages> eigenvalues;
  Dense<Complex> to_modes, from_modes;  // transposed, as a state has a column for each stage

  RadauTable() : from_modes(stages, stages) {
    std::array<double, stages + 1> spread;
    for (int i = 0; i <= stages; ++i) {
      spread[i] = 1;
      for (int j = 0; j <= stages; ++j) spread[i] *= i == j ? 1 : nodes[i] - nodes[j];
    }
    for (int i = 1; i <= stages; ++i) {
      double sum = 0;
      for (int j = 0; j <= stages; ++j) {
        const double entry = i == j ? 0 : spread[i] / spread[j] / (nodes[i] - nodes[j]);
        if (j > 0) derivative(i - 1, j - 1) = entry;
        sum += entry;
      }
      derivative(i - 1, i - 1) = -sum;
    }
    // Inverse iteration, from the eigenvalues to three digits.
    const Complex guesses[] = {{8.94, 0}, {8.51, 3.28}, {7.14, 6.62}, {4.38, 10.17}};
    const Dense<Complex> identity = Dense<Complex>::Identity(stages, stages);
    Eigen::PartialPivLU<Dense<Complex>> factors;
    for (int k = 0; k < stages; ++k) {
      const Complex guess = k < 4 ? guesses[k] : std::conj(guesses[k - 3]);
      factors.compute(Dense<Complex>(derivative.cast<Complex>() - guess * identity));
      Dense<Complex> vector = identity.rightCols(1), next;
      for (int pass = 0; pass < 10; ++pass) {
        next = factors.solve(vector);
        eigenvalues[k] = guess + 1.0 / next(stages - 1, 0);
        vector = next / next(stages - 1, 0);
      }
      from_modes.row(k) = vector.transpose();
    }
    to_modes = factors.compute(from_modes).solve(identity);
  }
};

inline const RadauTable radau_table;

}  // namespace detail

template <class Scalar>
class StiffStepper {
 public:
  using Matrix = Dense<Scalar>;
  using Complex = std::complex<double>;
  static constexpr int stages = detail::RadauTable::stages;

  explicit StiffStepper(const LinearSystem<Scalar>& system) : system_(system) {}

  // Roughly, for one step with its check, counted at the pace of a Taylor step.
  double radau_flops(Index columns) const {
    const double n = system_.block, size = system_.size;
    const double passes = 8 * columns * (25 * n + 150);
    return 3 * stages *
           (size * (10 * n * n + passes + 8 * size * columns) + 2000 * size / n +
            8 * system_.terms.size());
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
      const bool settled = collocate(point, panel, from, step, coarse_) &&
                           collocate(point, panel, from, step / 2, fine_) &&
                           collocate(point, panel, from + step / 2, step / 2, fine_);
      if (!settled && (step < 1e-14 || !(largest(y) < 1e290))) {
        y.setConstant(std::numeric_limits<double>::quiet_NaN());
        error = std::numeric_limits<double>::infinity();
        return true;
      }
      const double allowed = allowed_, gap = settled ? relative_gap() : 1e4 * allowed;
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
  // Solves for the increments Z_i at the nodes: mass ∘ Σ_j D_ij Z_j = h (A_i (y + Z_i) + b_i).
  // Returns false if A changes too much over the step.
  bool collocate(Index point, Index panel, double from, double step, Matrix& y) {
    const Index n = system_.size;
    const double h = step * system_.half_width(panel);
    for (int i = 0; i < stages; ++i) {
      const double s = from + step * detail::radau_table.nodes[i + 1];
      system_.evaluate(point, panel, s, values_, matrices_[i]);
    }
    double stiffness = 16;
    for (Index k = 0; k < n; ++k) {
      const double mass = system_.mass[k];
      // Algebraic rows keep a size near 1, or pivoting would pass over them in a short step.
      const double scale = mass > 0 ? h : 1 / std::max(largest(middle().row(k).head(n)), 1e-300);
      for (Matrix& matrix : matrices_) matrix.row(k) *= scale;
      if (mass > 0) stiffness = std::max(stiffness, magnitude(middle()(k, k)) / mass);
    }
    // No step gets below the rounding in h A y.
    allowed_ = std::max(system_.tol, 8 * stiffness * std::numeric_limits<double>::epsilon());
    stage_values_.resize(y.cols());
    for (Index c = 0; c < y.cols(); ++c) stage_values_[c] = y.col(c).replicate(1, stages);
    for (Index first = 0; first < n; first += system_.block) {
      invert_modes(first);
      for (Matrix& values : stage_values_) {
        if (!settle(first, values)) return false;
      }
    }
    for (Index c = 0; c < y.cols(); ++c) y.col(c) = stage_values_[c].col(stages - 1);
    return true;
  }

  const Matrix& middle() const { return matrices_[stages / 2]; }

  // With A frozen, the stages part into one small system for each eigenvalue of D.
  void invert_modes(Index first) {
    const Index block = system_.block;
    identity_.setIdentity(block, block);
    for (int k = 0; k < stages; ++k) {
      if (is_real<Scalar> && k >= 4) {
        inverses_[k] = inverses_[k - 3].conjugate();
        continue;
      }
      left_ = -middle().block(first, first, block, block).template cast<Complex>();
      for (Index i = 0; i < block; ++i) {
        left_(i, i) += detail::radau_table.eigenvalues[k] * system_.mass[first + i];
      }
      inverses_[k] = factors_.compute(left_).solve(identity_);
    }
  }

  // Corrects one block of the stage values (size, stages) until the residual is gone.
  bool settle(Index first, Matrix& values) {
    const auto& table = detail::radau_table;
    const Index block = system_.block, known = first + block;
    const Eigen::Map<const Eigen::VectorXd> mass(system_.mass + first, block);
    increments_.setZero(block, stages);
    // The step's true error is some thousand times below what is allowed; add nothing to it.
    const double negligible = std::max(allowed_ / 1e4, 2e-16);
    double previous = HUGE_VAL;
    for (int pass = 0; pass < 40; ++pass) {
      residual_ = increments_.lazyProduct(table.derivative.transpose());
      for (int i = 0; i < stages; ++i) {
        const auto rows = matrices_[i].middleRows(first, block);
        auto column = residual_.col(i);
        column = rows.col(system_.size) - column.cwiseProduct(mass);
        for (Index j = 0; j < known; ++j) column += values(j, i) * rows.col(j);
      }
      modes_ = residual_.lazyProduct(table.to_modes);
      solved_.setZero(block, stages);
      for (int k = 0; k < stages; ++k) {
        for (Index j = 0; j < block; ++j) solved_.col(k) += modes_(j, k) * inverses_[k].col(j);
      }
      modes_ = solved_.lazyProduct(table.from_modes);
      if constexpr (is_real<Scalar>) {
        residual_ = modes_.real();
      } else {
        residual_ = modes_;
      }
      increments_ += residual_;
      values.middleRows(first, block) += residual_;
      const double change =
          largest(residual_) / std::max(system_.floor, largest(values.middleRows(first, block)));
      const double rate = change / previous;
      if (change * (pass > 0 ? std::min(2 * rate, 1.0) : 1) <= negligible) return true;
      if (!(rate < 0.7)) return change <= allowed_;
      previous = change;
    }
    return false;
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
  double allowed_ = 0;
  std::vector<Scalar> values_;
  std::array<Matrix, stages> matrices_;
  std::vector<Matrix> stage_values_;  // by column of the state
  std::array<Dense<Complex>, stages> inverses_;
  Matrix residual_, increments_, coarse_, fine_;
  Dense<Complex> left_, identity_, modes_, solved_;
  Eigen::PartialPivLU<Dense<Complex>> factors_;
};

}  // namespace semiq
