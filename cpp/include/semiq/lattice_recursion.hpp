// A Markov renewal equation on the lattice x = 0 .. length - 1:
//
//   y_r(x) = source_r(x) + Σ_terms weight · mark(x) · v_c(x),     with c the term's column,
//   v_c(x) = Σ_t a_c(t) y_{row(c)}(x - t),     where y is `before` below 0.
//
// Lags below 16 are summed at each step. A finished block of 16, 256, 4096, ... values is carried
// forward by the lags from 1 to 16 times its length, by FFT unless the law has few atoms. That
// costs O(T log² T). A transform sees only earlier values, so where y grows its errors are
// relative.
#pragma once

#include <array>
#include <cstdint>

#include "semiq/fourier.hpp"
#include "semiq/terms.hpp"

namespace semiq {

struct LatticeLaw {
  Index count;
  const std::int64_t* lags;  // rising
  const double* probs;
};

template <class Scalar>
struct LatticeSystem {
  Index size, length, points, columns, functions;
  std::vector<LatticeLaw> laws;
  std::vector<std::pair<Index, Index>> channels;  // the law, and the row that it reads
  std::vector<Term> terms;
  const Scalar* marks;   // (points, functions, length)
  const Scalar* before;  // (points, columns, channels)
  const Scalar* source;  // (points, columns, size, length), or null
  Scalar* values;        // (points, columns, size, length): y
  Scalar* convolved;     // (points, columns, channels, length): v
};

namespace detail {

inline constexpr Index lattice_radix = 16, few_atoms = 128;

// A law, cut up by lag.
struct SplitLaw {
  double instant = 0;                                // lag 0
  Eigen::Array<double, lattice_radix, 1> near;       // lags 16 (left at 0), 15, ..., 1
  Index reach = 0;                                   // the longest of those
  std::vector<std::pair<Index, double>> far;         // the longer lags, if they are few
  std::vector<std::vector<Eigen::ArrayXd>> spectra;  // else by level and piece; empty where 0

  SplitLaw(const LatticeLaw& law, Index length, std::vector<Fourier>& levels) {
    near.setZero();
    const Index end = std::lower_bound(law.lags, law.lags + law.count, length) - law.lags;
    Index k = 0;
    for (; k < end && law.lags[k] < lattice_radix; ++k) {
      reach = law.lags[k];
      (reach == 0 ? instant : near[lattice_radix - reach]) += law.probs[k];
    }
    if (end - k <= few_atoms) {
      for (; k < end; ++k) far.emplace_back(law.lags[k], law.probs[k]);
    }
    for (Index n = lattice_radix; k < end; n *= lattice_radix) {
      if (levels.size() == spectra.size()) levels.emplace_back(n);
      auto& pieces = spectra.emplace_back();
      for (Index first = n; first < n * lattice_radix && k < end; first += n) {
        auto& piece = pieces.emplace_back();
        if (law.lags[k] >= first + n) continue;
        piece.setZero(2 * n);
        for (; k < end && law.lags[k] < first + n; ++k) {
          piece[law.lags[k] - first] += law.probs[k] * (1.0 / n);
        }
        levels[spectra.size() - 1].forward(piece.data());
      }
    }
  }
};

// Gaussian elimination in place on [A | B], by rows, leaving A⁻¹B. It runs at every step on a
// matrix that is tiny or sparse, where Eigen's LU would spend its time on overhead and zeros.
template <class Scalar>
void solve_in_place(Scalar* table, Index size, Index width) {
  for (Index k = 0; k < size; ++k) {
    Scalar* row = table + k * width;
    Scalar* best = row;
    for (Scalar* other = row; other < table + size * width; other += width) {
      if (magnitude(other[k]) > magnitude(best[k])) best = other;
    }
    if (best != row) std::swap_ranges(row, row + width, best);
    const Scalar inverse = 1.0 / row[k];
    for (Index j = k + 1; j < width; ++j) row[j] *= inverse;
    for (Scalar* other = table; other < table + size * width; other += width) {
      if (other == row || other[k] == 0.0) continue;
      for (Index j = k + 1; j < width; ++j) other[j] -= other[k] * row[j];
    }
  }
}

// One point. Until step x, v(x) holds the part of the sum that is known so far.
template <class Scalar>
class LatticePoint {
 public:
  LatticePoint(const LatticeSystem<Scalar>& system, const std::vector<SplitLaw>& laws,
               const std::vector<Fourier>& levels, Index point)
      : system_(system),
        laws_(laws),
        levels_(levels),
        point_(point),
        length_(system.length),
        count_(system.channels.size()),
        history_(levels.size() * system.columns * system.size * parts),
        kept_(levels.size() * system.size),
        inputs_(count_ + 1, 1),
        marks_(system.functions + 1, 1) {
    for (const Term& t : system.terms) {
      if (t.column < count_ && law(t.column).instant > 0) instant_.push_back(t);
    }
    terms_ = system.terms;
    std::stable_sort(terms_.begin(), terms_.end(), [](auto a, auto b) { return a.row < b.row; });
    for (Index c = 0; c < count_; ++c) {
      for (std::size_t level = 0; level < law(c).spectra.size(); ++level) {
        kept_[level * system.size + system.channels[c].second] = true;
      }
    }
    if (!levels.empty()) sum_.resize(2 * levels.back().length());
  }

  void run() {
    for (Index column = 0; column < system_.columns; ++column) start(column);
    for (Index x = 0; x < length_; ++x) {
      if (x % 1024 == 1023) check_interrupt();
      if (x % lattice_radix == 0 && x > 0) {
        for (Index column = 0; column < system_.columns; ++column) carry(column, x);
      }
      for (Index f = 0; f < system_.functions; ++f) {
        marks_[f + 1] = system_.marks[(point_ * system_.functions + f) * length_ + x];
      }
      for (Index column = 0; column < system_.columns; ++column) step(column, x);
      if (!instant_.empty()) settle(x);
    }
    for (Index column = 0; column < system_.columns; ++column) {
      for (Index c = 0; c < count_; ++c) {
        if (law(c).instant == 0) continue;
        Line::Map(v(column, c), length_) += law(c).instant * Line::Map(read(column, c), length_);
      }
    }
  }

 private:
  static constexpr int parts = is_real<Scalar> ? 1 : 2;
  using Line = Eigen::Array<Scalar, Eigen::Dynamic, 1>;

  const SplitLaw& law(Index c) const { return laws_[system_.channels[c].first]; }
  Index lane(Index column) const { return point_ * system_.columns + column; }
  Scalar* y(Index column, Index r) const {
    return system_.values + (lane(column) * system_.size + r) * length_;
  }
  Scalar* v(Index column, Index c) const {
    return system_.convolved + (lane(column) * count_ + c) * length_;
  }
  Scalar* read(Index column, Index c) const { return y(column, system_.channels[c].second); }

  void start(Index column) {
    auto values = Line::Map(y(column, 0), system_.size * length_);
    if (system_.source) {
      values = Line::Map(system_.source + lane(column) * values.size(), values.size());
    } else {
      values.setZero();
    }
    for (Index c = 0; c < count_; ++c) {
      const Scalar before = system_.before[lane(column) * count_ + c];
      const LatticeLaw& whole = system_.laws[system_.channels[c].first];
      double beyond = 0;
      for (Index x = length_ - 1, k = before == 0.0 ? -1 : whole.count - 1; x >= 0; --x) {
        for (; k >= 0 && whole.lags[k] > x; --k) beyond += whole.probs[k];
        v(column, c)[x] = beyond * before;
      }
    }
  }

  // The right-hand side at x, but for the lag 0.
  void step(Index column, Index x) {
    for (Index c = 0; c < count_; ++c) {
      const SplitLaw& split = law(c);
      const Scalar* now = read(column, c) + x;
      Scalar sum = v(column, c)[x];
      Index lag = std::min(split.reach, x);
      if (lag > 8 && x >= lattice_radix) {  // the newest values are not yet fit for a wide load
        using Twelve = Eigen::Array<Scalar, 12, 1>;
        sum += (split.near.head<12>() * Twelve::Map(now - lattice_radix)).sum();
        lag = 4;
      }
      for (; lag > 0; --lag) sum += split.near[lattice_radix - lag] * now[-lag];
      inputs_[c] = v(column, c)[x] = sum;
    }
    for (auto t = terms_.begin(); t != terms_.end();) {
      const Index row = t->row;
      Scalar sum = 0;
      for (; t != terms_.end() && t->row == row; ++t) {
        sum += t->weight * marks_[t->function + 1] * inputs_[t->column];
      }
      y(column, row)[x] += sum;
    }
  }

  // With a lag of 0, y(x) stands on both sides.
  void settle(Index x) {
    const Index size = system_.size, width = size + system_.columns;
    table_.assign(size * width, 0);
    for (Index r = 0; r < size; ++r) {
      table_[r * width + r] = 1;
      for (Index j = size; j < width; ++j) table_[r * width + j] = y(j - size, r)[x];
    }
    for (const Term& t : instant_) {
      table_[t.row * width + system_.channels[t.column].second] -=
          t.weight * law(t.column).instant * marks_[t.function + 1];
    }
    solve_in_place(table_.data(), size, width);
    for (Index column = 0; column < system_.columns; ++column) {
      for (Index r = 0; r < size; ++r) y(column, r)[x] = table_[r * width + size + column];
    }
  }

  // Adds to v what the blocks that end at x give it.
  void carry(Index column, Index x) {
    for (Index c = 0; c < count_; ++c) {
      const Index first = x - lattice_radix;
      for (const auto& [lag, prob] : law(c).far) {
        const Index n = std::min(lattice_radix, length_ - first - lag);
        if (n <= 0) break;
        Line::Map(v(column, c) + first + lag, n) += prob * Line::Map(read(column, c) + first, n);
      }
    }
    for (std::size_t level = 0; level < levels_.size(); ++level) {
      if (x % levels_[level].length() != 0) break;
      for (int part = 0; part < parts; ++part) carry_by_transform(column, x, level, part);
    }
  }

  void carry_by_transform(Index column, Index x, std::size_t level, int part) {
    const Fourier& fourier = levels_[level];
    const Index n = fourier.length(), done = x / n;
    // The spectra of a row's latest blocks, in a ring.
    const auto spectrum = [&](Index r, Index block) -> Eigen::ArrayXd& {
      auto& ring = history_[((level * system_.columns + column) * system_.size + r) * parts + part];
      return ring[block % lattice_radix];
    };
    const auto reals = [&](Scalar* line, Index count) {
      return Eigen::ArrayXd::Map(reinterpret_cast<double*>(line) + part, count,
                                 Eigen::InnerStride<parts>());
    };
    for (Index r = 0; r < system_.size; ++r) {
      if (!kept_[level * system_.size + r]) continue;
      auto& latest = spectrum(r, done - 1);
      latest.resize(2 * n);
      latest.head(n) = reals(y(column, r) + x - n, n);
      latest.tail(n) = 0;
      fourier.forward(latest.data());
    }
    for (Index c = 0; c < count_; ++c) {
      if (level >= law(c).spectra.size()) continue;
      const auto& pieces = law(c).spectra[level];
      const double *weights[lattice_radix], *blocks[lattice_radix];
      Index used = 0;
      for (Index k = 0; k < std::min<Index>(pieces.size(), done); ++k) {
        if (pieces[k].size() == 0) continue;
        weights[used] = pieces[k].data();
        blocks[used++] = spectrum(system_.channels[c].second, done - 1 - k).data();
      }
      fourier.sum_products(weights, blocks, used, sum_.data());
      fourier.backward(sum_.data());
      const Index reached = std::min(2 * n - 1, length_ - x);
      reals(v(column, c) + x, reached) += sum_.head(reached);
    }
  }

  const LatticeSystem<Scalar>& system_;
  const std::vector<SplitLaw>& laws_;
  const std::vector<Fourier>& levels_;
  Index point_, length_, count_;
  std::vector<std::array<Eigen::ArrayXd, lattice_radix>>
      history_;             // by level, column, row and part
  std::vector<char> kept_;  // by level and row: whether it is read
  std::vector<Term> terms_, instant_;
  std::vector<Scalar> inputs_, marks_, table_;
  Eigen::ArrayXd sum_;
};

}  // namespace detail

template <class Scalar>
void lattice_recursion(const LatticeSystem<Scalar>& system) {
  std::vector<Fourier> levels;
  std::vector<detail::SplitLaw> laws;
  for (const auto& law : system.laws) laws.emplace_back(law, system.length, levels);
  const double step = 10.0 * system.terms.size() + system.channels.size() * 200.0 * levels.size();
  parallel_for(system.points, step * system.points * system.columns * system.length,
               [&](Index p) { detail::LatticePoint<Scalar>(system, laws, levels, p).run(); });
}

}  // namespace semiq
