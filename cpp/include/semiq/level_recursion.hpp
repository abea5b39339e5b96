// The stationary law of the count n and the phase, where the phase moves at `rates`, the count
// rises at `birth` and falls at n · `death`. Levels are eliminated from both ends towards the
// middle without a subtraction, so the smallest probabilities keep their digits.
#pragma once

#include <memory>

#include "semiq/elimination.hpp"

namespace semiq {

struct LevelProblem {
  Index phases, outputs;
  Index first, middle, last;  // the chain is reflected at the first and last levels
  const double* rates;        // (phases, phases); the diagonal is ignored
  const double* birth;        // (phases)
  const double* death;        // (phases)
  const double* readout;      // (phases, outputs)
  double* pmf;                // (last - first + 1, outputs); each column sums to 1
};

namespace detail {

// The levels on one side of the middle. Step 0 is the farthest.
template <int Size>
class LevelSide {
 public:
  using Matrix = RowMatrix<Size>;
  using Vector = Eigen::Matrix<double, Size, 1>;

  LevelSide(const LevelProblem& problem, bool above)
      : problem_(problem),
        above_(above),
        m_(problem.phases),
        steps_(above ? problem.last - problem.middle : problem.middle - problem.first),
        // A long side keeps only a checkpoint for each stretch, and repeats its work.
        stretch_(std::max<Index>(steps_ * m_ * m_ > 4e6 ? std::sqrt(steps_) : steps_, 1)),
        rates_(Eigen::Map<const Matrix>(problem.rates, m_, m_)),
        birth_(Eigen::Map<const Vector>(problem.birth, m_)),
        death_(Eigen::Map<const Vector>(problem.death, m_)),
        stays_(new double[stretch_ * m_ * m_]) {}

  // Returns the rates at which the middle level, left for this side, is entered again.
  Matrix eliminate() {
    Matrix returns = Matrix::Zero(m_, m_);
    for (Index start = 0; start < steps_; start += stretch_) {
      checkpoints_.push_back(returns);
      returns = sweep(start, returns);
    }
    return returns;
  }

  void substitute(Vector p) {
    Vector flow = p;
    for (Index k = checkpoints_.size() - 1; k >= 0; --k) {
      const Index start = k * stretch_;
      if (start + stretch_ < steps_) sweep(start, checkpoints_[k]);
      for (Index step = std::min(steps_, start + stretch_) - 1; step >= start; --step) {
        flow = p.cwiseProduct(outward(step + 1));
        p.noalias() = stay(step - start).transpose().lazyProduct(flow);
        if (step % 8 == 0 && p.sum() < 1e-280) p.setZero();  // denormal numbers are slow
        record(level(step), p);
      }
    }
  }

  void record(Index n, const Vector& p) {
    double* row = problem_.pmf + (n - problem_.first) * problem_.outputs;
    for (Index j = 0; j < problem_.outputs; ++j) {
      double sum = 0;
      for (Index i = 0; i < p.size(); ++i) sum += p[i] * problem_.readout[i * problem_.outputs + j];
      row[j] = sum;
    }
  }

 private:
  Index level(Index step) const { return above_ ? problem_.last - step : problem_.first + step; }
  Vector inward(Index step) const { return above_ ? Vector(double(level(step)) * death_) : birth_; }
  Vector outward(Index step) const {
    return above_ ? birth_ : Vector(double(level(step)) * death_);
  }

  // The mean time in each phase at a level before the first move inward.
  Eigen::Map<Matrix> stay(Index k) { return {stays_.get() + k * m_ * m_, m_, m_}; }

  Matrix sweep(Index start, Matrix returns) {
    Matrix moves = returns, times = returns;
    for (Index step = start; step < std::min(steps_, start + stretch_); ++step) {
      if (step % (Size == Eigen::Dynamic ? 16 : 65536) == 0) check_interrupt();
      const Vector leaving = inward(step);
      Vector loss = leaving;
      moves = rates_ + returns;
      times.setIdentity();
      solve_m_matrix(moves, loss, times);
      stay(step - start) = times;
      returns = outward(step + 1).asDiagonal() * times * leaving.asDiagonal();
    }
    return returns;
  }

  const LevelProblem& problem_;
  bool above_;
  Index m_, steps_, stretch_;
  Matrix rates_;
  Vector birth_, death_;
  std::unique_ptr<double[]> stays_;
  std::vector<Matrix> checkpoints_;
};

template <int Size>
void solve_levels(const LevelProblem& problem) {
  const Index m = problem.phases, levels = problem.last - problem.first + 1;
  LevelSide<Size> sides[] = {{problem, false}, {problem, true}};
  DynamicMatrix returns[2];
  parallel_for(2, 8.0 * levels * m * m * m, [&](Index k) { returns[k] = sides[k].eliminate(); });
  const Eigen::VectorXd middle = stationary_law(
      Eigen::Map<const DynamicMatrix>(problem.rates, m, m) + returns[0] + returns[1]);
  sides[0].record(problem.middle, middle);
  parallel_for(2, 12.0 * levels * m * m, [&](Index k) { sides[k].substitute(middle); });

  for (Index j = 0; j < problem.outputs; ++j) {
    Eigen::Map<Eigen::ArrayXd, 0, Eigen::InnerStride<>> column(
        problem.pmf + j, levels, Eigen::InnerStride<>(problem.outputs));
    column *= 1 / column.sum();
  }
}

}  // namespace detail

inline void level_recursion(const LevelProblem& problem) {
  switch (problem.phases) {
    case 2:
      return detail::solve_levels<2>(problem);
    case 3:
      return detail::solve_levels<3>(problem);
    case 4:
      return detail::solve_levels<4>(problem);
    default:
      return detail::solve_levels<Eigen::Dynamic>(problem);
  }
}

}  // namespace semiq
