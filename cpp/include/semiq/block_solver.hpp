// Small dense linear systems, by Gauss-Jordan elimination with partial pivoting. No row is moved
// and every step works on whole columns, which at these sizes is several times as fast as Eigen's
// LU.
#pragma once

#include <vector>

#include "semiq/lanes.hpp"
#include "semiq/terms.hpp"

namespace semiq {

// A vector is `blocks` blocks, of which the first `used` lanes count. The others must be 0.
template <class Scalar, int Width>
class BlockSolver {
 public:
  using Block = Lanes<Scalar, Width>;

  BlockSolver(Index blocks, int used) : blocks_(blocks), used_(used) {}

  // Memory is taken only from here on.
  void set_identity() {
    const Index size = blocks_ * used_;
    pivots_.assign((size + rank - 1) / rank * rank, {});
    columns_.assign(pivots_.size() * blocks_, Block{});
    for (Index k = 0; k < size; ++k) column(k / used_, k % used_)[k / used_].set(k % used_, 1);
  }

  Block* column(Index block, int lane) { return &columns_[(block * used_ + lane) * blocks_]; }

  // The columns are replaced, `rank` at a time, by the multiples of their pivots' rows that clear
  // them.
  void factor() {
    const Index size = blocks_ * used_;
    is_free_.assign(blocks_, Doubles<Width>::Zero());
    for (auto& lanes : is_free_) lanes.head(used_) = 1;
    for (Index first = 0; first < size; first += at_once) {
      if (first > 200) check_interrupt();
      const Index end = std::min<Index>(first + at_once, size);
      for (Index k = 0; k < end; k += rank) {
        if (k >= first) clear_group(k, std::min(k + rank, end));
        const Index from = std::max(first, k + rank);
        if (from < end) steps<rank>(k, &columns_[from * blocks_], end - from);
      }
    }
  }

  // Uses up `right`.
  void solve(Block* right, Block* solution) const {
    for (Index k = 0; k < blocks_ * used_; k += rank) steps<rank>(k, right, 1);
    const Pivot* pivot = pivots_.data();
    for (Index block = 0; block < blocks_; ++block) {
      Block scaled, inverses;
      for (int lane = 0; lane < used_; ++lane, ++pivot) {
        scaled.set(lane, right[pivot->block].get(pivot->lane));
        inverses.set(lane, pivot->inverse);
      }
      solution[block] = inverses * scaled;
    }
  }

 private:
  static constexpr int at_once = 16;  // columns, which stay in the cache
  static constexpr int rank = 4;      // of one update, whose sum then stays in registers

  struct Pivot {
    Index block;
    int lane;
    Scalar inverse;
  };

  void clear_group(Index first, Index end) {
    for (Index k = first; k < end; ++k) {
      choose_pivot(k);
      steps<1>(k, &columns_[first * blocks_], k - first);
      steps<1>(k, columns_.data() + (k + 1) * blocks_, end - k - 1);
    }
  }

  SEMIQ_HOT void choose_pivot(Index k) {
    Block* x = &columns_[k * blocks_];
    const auto sizes = [&](Index b) -> Doubles<Width> { return x[b].magnitude() * is_free_[b]; };
    Index block = 0;
    double largest = -1;
    for (Index b = 0; b < blocks_; ++b) {
      if (const double size = sizes(b).maxCoeff(); size > largest) block = b, largest = size;
    }
    const Doubles<Width> candidates = sizes(block);
    int lane = 0;
    while (lane + 1 < used_ && candidates[lane] != largest) ++lane;
    const Scalar inverse = Lanes<Scalar, 1>::all(x[block].get(lane)).inverse().get(0);
    pivots_[k] = {block, lane, inverse};
    for (Index b = 0; b < blocks_; ++b) x[b] = -inverse * x[b];
    x[block].set(lane, 0);
    is_free_[block][lane] = 0;
  }

  // Takes `Count` steps, from step k on, in each of `count` columns.
  template <int Count>
  SEMIQ_HOT void steps(Index k, Block* x, Index count) const {
    const Index blocks = blocks_;
    const Block* multiples = &columns_[k * blocks];
    for (; count > 0; --count, x += blocks) {
      Scalar entries[Count];
      bool is_zero = true;
      for (int i = 0; i < Count; ++i) {
        entries[i] = x[pivots_[k + i].block].get(pivots_[k + i].lane);
        is_zero = is_zero && entries[i] == Scalar(0);
      }
      for (Index b = 0; b < blocks && !is_zero; ++b) {
        Block sum = x[b];
        for (int i = 0; i < Count; ++i) sum.add(entries[i], multiples[i * blocks + b]);
        x[b] = sum;
      }
    }
  }

  Index blocks_;
  int used_;
  std::vector<Block> columns_;
  std::vector<Pivot> pivots_;
  std::vector<Doubles<Width>> is_free_;  // 1 in the rows that have been no pivot yet
};

}  // namespace semiq
