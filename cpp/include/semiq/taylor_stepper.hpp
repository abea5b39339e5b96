// Crosses a panel by the Taylor series of the solution, four lanes at a time. With y = Σ y_k τ^k
// over a step of length h, (k + 1) mass ∘ y_{k+1} = h Σ_m A_m y_{k-m}.
#pragma once

#include <limits>
#include <tuple>

#include "semiq/linear_system.hpp"
#include "semiq/polynomials.hpp"

namespace semiq {

template <class Scalar>
class TaylorStepper {
 public:
  using Value = Lanes<Scalar>;
  static constexpr double reach = 4;  // of ‖A‖ h: the terms then cancel at most e⁴-fold

  explicit TaylorStepper(const LinearSystem<Scalar>& system)
      : system_(system), size_(system.size), degrees_(system.functions) {
    // Terms with the same function and column share one product of series: a channel.
    std::vector<Term> terms = system.terms;
    std::sort(terms.begin(), terms.end(), [](const Term& a, const Term& b) {
      return std::tie(a.function, a.column) < std::tie(b.function, b.column);
    });
    for (Term& t : terms) {
      if (t.function < 0) continue;
      const std::pair<Index, Index> channel{t.function, t.column};
      if (channels_.empty() || channels_.back() != channel) channels_.push_back(channel);
      t.column = size_ + channels_.size();
    }
    const TermsByRow rows(std::move(terms), size_);
    for (const Term& t : rows.all) entries_.emplace_back(t.column, t.weight / system.mass[t.row]);
    row_starts_ = rows.starts;
    stride_ = size_ + 1 + channels_.size();
    series_.resize((most_terms + 1) * stride_);
    for (int lane = 0; lane < lane_count; ++lane) series_[size_].set(lane, 1);
    panel_.resize(system.functions * system.order);
    step_.resize(panel_.size());
    sum_.resize(size_);
  }

  // Roughly, for one step of four lanes.
  double flops(Index degree) const {
    const double products = channels_.size() * (degree + 1.0) * (is_real<Scalar> ? 1 : 2);
    return 25 * 8 * (is_real<Scalar> ? 1 : 2) * (entries_.size() + products + 3 * size_);
  }

  Value& state(Index i) { return series_[i]; }

  void load(int lane, Index point, Index panel) {
    for (Index f = 0; f < system_.functions; ++f) {
      const Scalar* c = system_.polynomial(point, f, panel);
      for (Index m = 0; m < system_.order; ++m) panel_[f * system_.order + m].set(lane, c[m]);
    }
  }

  // Moves the state over the panel in `steps` steps, and calls emit(k, row, value) at each of the
  // `count` local positions `stops`. Returns an estimate of the relative error.
  template <class Emit>
  double cross(double half_width, double steps, const double* stops, Index count, Emit emit) {
    double error = 0, length = 2 / steps;
    Index stop = 0, taken = 0;
    for (double s = -1; s < 1;) {
      if (++taken % 64 == 0) check_interrupt();
      const double end = s + 1.001 * length > 1 ? 1 : s + length;
      shift(s, end - s);
      const auto [terms, last] = expand((end - s) * half_width);
      if (terms == most_terms && last > system_.tol && length * steps > 1e-4) {
        length /= 2;
        continue;
      }
      for (; stop < count && stops[stop] <= end; ++stop) {
        const double tau = (stops[stop] - s) / (end - s);
        for (Index i = 0; i < size_; ++i)
          emit(stop, i, horner<Value>(&series_[i], terms + 1, tau, stride_));
      }
      std::copy(sum_.begin(), sum_.end(), series_.begin());
      error += last + std::numeric_limits<double>::epsilon() * (terms > 12 ? 4 : 0.5);
      s = end;
    }
    return error;
  }

 private:
  static constexpr Index most_terms = 60;

  // Re-expands each function in τ = (s - start) / length, dropping what is below rounding.
  SEMIQ_HOT void shift(double start, double length) {
    const Index order = system_.order;
    step_ = panel_;
    top_degree_ = 0;
    for (Index f = 0; f < system_.functions; ++f) {
      Value* c = &step_[f * order];
      for (Index k = 0; k + 1 < order; ++k) {
        for (Index m = order - 2; m >= k; --m) c[m].add(start, c[m + 1]);
      }
      Pack total = c[0].magnitude();
      double power = 1;
      for (Index m = 1; m < order; ++m) {
        c[m].scale(power *= length);
        total += c[m].magnitude();
      }
      Index degree = order - 1;
      while (degree > 0 && (c[degree].magnitude() <= 1e-16 * total).all()) --degree;
      top_degree_ = std::max(top_degree_, degrees_[f] = degree);
    }
  }

  // Fills `series_` and `sum_`. Returns the number of terms and the relative size of the last.
  SEMIQ_HOT std::pair<Index, double> expand(double h) {
    std::copy_n(series_.begin(), size_, sum_.begin());
    const double small = std::max(system_.tol / 100, 1e-16);
    double last = 1;
    for (Index k = 0; k < most_terms; ++k) {
      Value* current = &series_[k * stride_];
      for (Index c = 0; c < static_cast<Index>(channels_.size()); ++c) {
        const auto [function, column] = channels_[c];
        const Value* factor = &step_[function * system_.order];
        const Index top = std::min(k, degrees_[function]);
        Value product, odd;  // two sums, so that neither waits for the other
        Index m = column == size_ ? k : 0;
        for (; m < top; m += 2) {
          product.add(factor[m], current[column - m * stride_]);
          odd.add(factor[m + 1], current[column - (m + 1) * stride_]);
        }
        if (m == top) product.add(factor[m], current[column - m * stride_]);
        product.add(odd);
        current[size_ + 1 + c] = product;
      }
      const double factor = h / (k + 1);
      Pack ratio = Pack::Zero();
      for (Index i = 0, e = 0; i < size_;) {
        Pack term_size = Pack::Zero(), sum_size = Pack::Constant(system_.floor);
        for (const Index end = i + system_.block; i < end; ++i) {
          Value term;
          for (; e < row_starts_[i + 1]; ++e)
            term.add(entries_[e].second, current[entries_[e].first]);
          term.scale(factor);
          current[stride_ + i] = term;
          sum_[i].add(1.0, term);
          term_size = term_size.max(term.magnitude());
          sum_size = sum_size.max(sum_[i].magnitude());
        }
        ratio = ratio.max(term_size / sum_size);
      }
      const double before = last;
      last = ratio.maxCoeff();
      if (k > top_degree_ && !(last > small) && !(before > 30 * small)) return {k + 1, last};
    }
    return {most_terms, last};
  }

  const LinearSystem<Scalar>& system_;
  Index size_, stride_ = 0, top_degree_ = 0;
  std::vector<Index> row_starts_, degrees_;
  std::vector<std::pair<Index, Index>> channels_;  // function, column
  std::vector<std::pair<Index, double>> entries_;  // position in a row of `series_`, weight
  std::vector<Value> series_;                      // by term: y, the series of 1, the channels
  std::vector<Value> panel_, step_, sum_;
};

}  // namespace semiq
