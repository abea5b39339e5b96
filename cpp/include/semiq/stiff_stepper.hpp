// Steps whose length does not depend on the fastest rate: Radau IIA collocation of order 13, and
// the matrix exponential where the coefficients are constant.
#pragma once

#include <array>
#include <limits>

#include "semiq/block_solver.hpp"
#include "semiq/linear_system.hpp"

namespace semiq {

namespace detail {

// D, the derivative at the Radau nodes of a polynomial that is 0 at 0, and its eigenvectors. Stages
// and modes lie side by side in lanes, with the last once more to fill them.
struct RadauTable {
  using Complex = std::complex<double>;
  static constexpr int stages = 7, lanes = 8;
  static constexpr std::array<double, stages + 1> nodes{0,
                                                        0.029316427159784892,
                                                        0.14807859966848429,
                                                        0.3369846902811543,
                                                        0.55867151877155013,
                                                        0.7692338620300545,
                                                        0.92694567131974111,
                                                        1};
  Doubles<lanes> times;
  Lanes<Complex, lanes> eigenvalues;  // one is real; the last three are conjugates
  // Each of these holds the columns of a matrix.
  std::array<Doubles<lanes>, stages> derivative;
  std::array<Lanes<Complex, lanes>, stages> to_modes, from_modes;

  RadauTable() {
    differentiate();
    // Inverse iteration, from the eigenvalues to three digits.
    const Complex guesses[] = {{8.94, 0}, {8.51, 3.28}, {7.14, 6.62}, {4.38, 10.17}};
    Solver vectors(1, stages);
    vectors.set_identity();
    for (int k = 0; k < stages; ++k) {
      const Complex guess = k < 4 ? guesses[k] : std::conj(guesses[k - 3]);
      Solver shifted(1, stages);
      shifted.set_identity();
      for (int j = 0; j < stages; ++j) {
        auto& column = *shifted.column(0, j);
        (column = -guess * column).real.head(stages) += derivative[j].head(stages);
      }
      shifted.factor();
      Solver::Block vector = unit(stages - 1), next;
      for (int pass = 0; pass < 10; ++pass) {
        shifted.solve(&vector, &next);
        eigenvalues.set(k, guess + 1.0 / next.get(stages - 1));
        vector = 1.0 / next.get(stages - 1) * next;
      }
      from_modes[k] = filled(*vectors.column(0, k) = vector);
    }
    eigenvalues.set(stages, eigenvalues.get(stages - 1));
    vectors.factor();
    for (int j = 0; j < stages; ++j) {
      Solver::Block right = unit(j), column;
      vectors.solve(&right, &column);
      to_modes[j] = filled(column);
    }
  }

 private:
  using Solver = BlockSolver<Complex, lanes>;

  static Solver::Block unit(int lane) {
    Solver::Block block;
    block.set(lane, 1);
    return block;
  }

  static Lanes<Complex, lanes> filled(const Solver::Block& block) {
    Lanes<Complex, lanes> values;
    for (int lane = 0; lane < lanes; ++lane)
      values.set(lane, block.get(std::min(lane, stages - 1)));
    return values;
  }

  void differentiate() {
    std::array<double, stages + 1> spread;
    for (int i = 0; i <= stages; ++i) {
      spread[i] = 1;
      for (int j = 0; j <= stages; ++j) spread[i] *= i == j ? 1 : nodes[i] - nodes[j];
    }
    for (int lane = 0; lane < lanes; ++lane) {
      const int i = std::min(lane + 1, stages);
      double sum = 0;
      for (int j = 0; j <= stages; ++j) {
        const double entry = i == j ? 0 : spread[i] / spread[j] / (nodes[i] - nodes[j]);
        if (j > 0) derivative[j - 1][lane] = entry;
        sum += entry;
      }
      derivative[i - 1][lane] = -sum;
      times[lane] = nodes[i];
    }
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
    const double n = system_.block, size = system_.size, terms = system_.terms.size();
    const double pass = size * (n + 25) + terms;
    const double setup = size * n * n / 3 + terms + system_.functions * system_.order / 2;
    return 3 * (is_real<Scalar> ? 24 : 48) * (setup + 6 * columns * pass);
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
    Matrix& rates = matrix_;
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
  // A real system needs only one of each two conjugate modes.
  static constexpr int mode_count = is_real<Scalar> ? 4 : stages;
  static constexpr int mode_lanes = is_real<Scalar> ? 4 : detail::RadauTable::lanes;
  using Stages = Lanes<Scalar, detail::RadauTable::lanes>;
  using Modes = Lanes<Complex, mode_lanes>;

  static Modes used(const Lanes<Complex, detail::RadauTable::lanes>& all) {
    return {all.real.template head<mode_lanes>(), all.imag.template head<mode_lanes>()};
  }

  // Memory is taken only if a step is tried.
  void prepare() {
    terms_ = TermsByRow(system_.terms, system_.size);
    functions_.assign(system_.functions + 1, Stages::all(1));
    entries_.resize(terms_.all.size());
    factors_.resize(system_.block * system_.block);
    increments_.resize(system_.block);
    modes_.resize(system_.block);
  }

  // Solves for the increments Z_i at the nodes: mass ∘ Σ_j D_ij Z_j = h (A_i (y + Z_i) + b_i).
  // Returns false if A changes too much over the step.
  bool collocate(Index point, Index panel, double from, double step, Matrix& y) {
    const Index n = system_.size;
    if (terms_.starts.empty()) prepare();
    evaluate(point, panel, from, step);
    stage_values_.resize(y.cols() * (n + 1));
    for (Index c = 0; c < y.cols(); ++c) {
      for (Index i = 0; i <= n; ++i) {
        stage_values_[c * (n + 1) + i] = Stages::all(i < n ? y(i, c) : 1);
      }
    }
    for (Index first = 0; first < n; first += system_.block) {
      factor_modes(first);
      for (Index c = 0; c < y.cols(); ++c) {
        if (!settle(first, &stage_values_[c * (n + 1)])) return false;
      }
    }
    for (Index c = 0; c < y.cols(); ++c) {
      for (Index i = 0; i < n; ++i) y(i, c) = stage_values_[c * (n + 1) + i].get(stages - 1);
    }
    return true;
  }

  // Sets `entries_` to the terms of h A at the stages, and `allowed_`.
  SEMIQ_HOT void evaluate(Index point, Index panel, double from, double step) {
    const Lanes<double, detail::RadauTable::lanes> s{from + step * detail::radau_table.times};
    for (Index f = 0; f < system_.functions; ++f) {
      const Scalar* c = system_.polynomial(point, f, panel);
      Stages value;
      for (Index m = system_.order - 1; m >= 0; --m) {
        const Stages next = Stages::all(c[m]);
        value.real = value.real * s.real + next.real;
        if constexpr (!is_real<Scalar>) value.imag = value.imag * s.real + next.imag;
      }
      functions_[f + 1] = value;
    }
    double stiffness = 16;
    for (Index i = 0; i < system_.size; ++i) {
      const double mass = system_.mass[i], h = mass > 0 ? step * system_.half_width(panel) : 1;
      Scalar diagonal = 0;
      for (Index e = terms_.starts[i]; e < terms_.starts[i + 1]; ++e) {
        entries_[e] = h * terms_.all[e].weight * functions_[terms_.all[e].function + 1];
        if (terms_.all[e].column == i) diagonal += entries_[e].get(stages / 2);
      }
      if (mass > 0) stiffness = std::max(stiffness, magnitude(diagonal) / mass);
    }
    // No step gets below the rounding in h A y.
    allowed_ = std::max(system_.tol, 8 * stiffness * std::numeric_limits<double>::epsilon());
  }

  // With A frozen, the stages part into one small system for each eigenvalue of D. These are all
  // but diagonally dominant and only guide an iteration, so their LU factors need no pivoting.
  SEMIQ_HOT void factor_modes(Index first) {
    const Index n = system_.block;
    std::fill(factors_.begin(), factors_.end(), Modes{});
    for (Index i = 0; i < n; ++i) {
      Modes* row = &factors_[i * n];
      row[i].add(system_.mass[first + i], used(detail::radau_table.eigenvalues));
      for (Index e = terms_.starts[first + i]; e < terms_.starts[first + i + 1]; ++e) {
        const Index j = terms_.all[e].column - first;
        if (j >= 0 && j < n) row[j].add(Modes::all(-entries_[e].get(stages / 2)));
      }
      // The factors hold minus the multipliers, and the inverse of each pivot.
      for (Index k = 0; k < i; ++k) {
        if (row[k].real[0] == 0 && row[k].imag[0] == 0) continue;
        const Modes* above = &factors_[k * n];
        const Modes multiplier = row[k] = -1.0 * (row[k] * above[k]);
        for (Index j = k + 1; j < n; ++j) row[j].add(multiplier, above[j]);
      }
      row[i] = row[i].inverse();
      if (i > 100) check_interrupt();
    }
  }

  // Sets `modes_` to the correction that the frozen systems give for the residual of one block.
  SEMIQ_HOT void correct(Index first, const Stages* values) {
    const auto& table = detail::radau_table;
    const Index n = system_.block;
    for (Index i = 0; i < n; ++i) {
      Stages slope, residual;
      for (int j = 0; j < stages; ++j) slope.add(increments_[i].get(j), table.derivative[j]);
      for (Index e = terms_.starts[first + i]; e < terms_.starts[first + i + 1]; ++e) {
        residual.add(entries_[e], values[terms_.all[e].column]);
      }
      residual.add(-system_.mass[first + i], slope);
      Modes sum;
      for (int j = 0; j < stages; ++j) sum.add(residual.get(j), used(table.to_modes[j]));
      for (Index k = 0; k < i; ++k) sum.add(factors_[i * n + k], modes_[k]);
      modes_[i] = sum;
    }
    for (Index i = n - 1; i >= 0; --i) {
      Modes sum;
      for (Index k = n - 1; k > i; --k) sum.add(factors_[i * n + k], modes_[k]);
      modes_[i].add(-1.0, sum);
      modes_[i] = factors_[i * n + i] * modes_[i];
    }
  }

  static Stages from_modes(const Modes& modes) {
    Lanes<Complex, detail::RadauTable::lanes> sum;
    for (int k = 0; k < mode_count; ++k) {
      const double twins = is_real<Scalar> && k > 0 ? 2 : 1;
      sum.add(twins * modes.get(k), detail::radau_table.from_modes[k]);
    }
    if constexpr (is_real<Scalar>) {
      return {sum.real};
    } else {
      return sum;
    }
  }

  // Corrects one block of the stage values, which end in a 1, until the residual is gone.
  SEMIQ_HOT bool settle(Index first, Stages* values) {
    std::fill(increments_.begin(), increments_.end(), Stages{});
    // The step's true error is some thousand times below what is allowed; add nothing to it.
    const double negligible = std::max(allowed_ / 1e4, 2e-16);
    double previous = HUGE_VAL;
    for (int pass = 0; pass < 40; ++pass) {
      correct(first, values);
      Doubles<detail::RadauTable::lanes> changes, sizes, sum;
      changes = sizes = sum.setZero();
      for (Index i = 0; i < system_.block; ++i) {
        const Stages correction = from_modes(modes_[i]);
        increments_[i].add(correction);
        values[first + i].add(correction);
        changes = changes.max(correction.magnitude());
        sizes = sizes.max(values[first + i].magnitude());
        sum += values[first + i].magnitude();
      }
      if (!std::isfinite(sum.sum())) return false;
      const double change = changes.maxCoeff() / std::max(system_.floor, sizes.maxCoeff());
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
  Matrix matrix_, coarse_, fine_;
  TermsByRow terms_;
  std::vector<Stages> functions_, entries_, increments_;
  std::vector<Stages> stage_values_;  // (columns, size + 1)
  std::vector<Modes> factors_, modes_;
};

}  // namespace semiq
