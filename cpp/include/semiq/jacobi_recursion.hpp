// The Jacobi matrices of laws that are mixtures of affine images of one another. Their eigenvalues
// give Gauss rules. This extends the Stieltjes procedure of Mantica (Constr. Approx. 12, 1996) from
// one self-similar law to several: each law's Lanczos vector is held in its sources' own bases.
//
// The vectors hold square roots of probabilities, so masses down to 1e-24 keep several digits.
#pragma once

#include <vector>

#include "semiq/elimination.hpp"

namespace semiq {

// With probability `weight`, the law `target` is that of (1 - fade) X + shift, X from `source`.
// A law that is the target of nothing is the point 0.
struct AffineImage {
  Index target, source;
  double weight, fade, shift;
};

namespace detail {

class LanczosPart {
 public:
  explicit LanczosPart(const AffineImage& image)
      : image_(image), current_{0, std::sqrt(image.weight), 0}, other_(3, 0) {}

  // What this part adds to its target's linear equation.
  double known = 0, coupling = 0, loss = 0;

  // other ← A current - b · previous, but for the source's unknown entries a_n and b_{n+1}.
  // `diagonal` and `beside` point at the source's a_0 and b_0 = 0.
  void multiply(Index n, const double* diagonal, const double* beside, double own_beside) {
    // The coefficients fall faster than any power, and would end as slow denormal numbers.
    while (length_ > 0 && std::abs(current_[length_]) < 1e-22 &&
           std::abs(other_[length_]) < 1e-22) {
      current_[length_] = other_[length_] = 0;
      --length_;
    }
    length_ = std::min(length_ + 1, n + 1);
    current_.resize(length_ + 2);
    other_.resize(length_ + 2);
    const double kept = 1 - image_.fade;
    const Index m = length_;
    view(other_) = kept * (ConstView(diagonal, m) * view(current_) +
                           ConstView(beside, m) * view(current_, -1) +
                           ConstView(beside + 1, m) * view(current_, 1)) +
                   image_.shift * view(current_) - own_beside * view(other_);
    top_ = m == n + 1 ? current_[m] : 0;
    below_ = view(current_).head(std::min(m, n)).square().sum();
    known = (view(current_) * view(other_)).sum();
    coupling = kept * top_ * top_;
    loss = below_ + image_.fade * top_ * top_;
  }

  // other ← the next vector times b_{n+1}, but for its top coefficient.
  void orthogonalise(double source_diagonal, double own_diagonal) {
    const double kept = 1 - image_.fade;
    other_[length_] += kept * source_diagonal * top_;
    view(other_) -= own_diagonal * view(current_);
    known = view(other_).square().sum();
    coupling *= kept;
    loss = below_ + image_.fade * (1 + kept) * top_ * top_;
  }

  void advance(double source_beside, double own_beside) {
    if (top_ != 0) {
      other_[++length_] = (1 - image_.fade) * source_beside * top_;
      current_.push_back(0);
      other_.push_back(0);
    }
    view(other_) *= own_beside > 0 ? 1 / own_beside : 0;
    current_.swap(other_);
  }

 private:
  using ConstView = Eigen::Map<const Eigen::ArrayXd>;

  // Coefficient k is at entry k + 1, with a zero on either side.
  Eigen::Map<Eigen::ArrayXd> view(std::vector<double>& vector, Index offset = 0) const {
    return {vector.data() + 1 + offset, length_};
  }

  AffineImage image_;
  std::vector<double> current_, other_;
  Index length_ = 1;
  double top_ = 0, below_ = 0;
};

}  // namespace detail

// Row m of `diagonal` gets a_0 .. a_{size-1} of law m, and of `beside` 0, b_1 .. b_size. A law with
// fewer points ends with b = 0, which is what any b below `resolution` becomes.
inline void jacobi_recursion(const std::vector<AffineImage>& images, Index laws, Index size,
                             double resolution, DynamicMatrix& diagonal, DynamicMatrix& beside) {
  diagonal.setZero(laws, size);
  beside.setZero(laws, size + 1);
  std::vector<detail::LanczosPart> parts(images.begin(), images.end());
  const Index count = parts.size();
  DynamicMatrix couplings;
  Eigen::VectorXd loss, unknown;

  for (Index n = 0; n < size; ++n) {
    check_interrupt();
    const auto solve_after = [&](const auto& work) {
      parallel_for((count + 63) / 64, 8.0 * count * n, [&](Index run) {
        for (Index k = 64 * run; k < std::min(count, 64 * run + 64); ++k) {
          work(parts[k], images[k].source, images[k].target);
        }
      });
      couplings.setZero(laws, laws);
      loss.setZero(laws);
      unknown.setZero(laws);
      for (Index k = 0; k < count; ++k) {
        couplings(images[k].target, images[k].source) += parts[k].coupling;
        loss[images[k].target] += parts[k].loss;
        unknown[images[k].target] += parts[k].known;
      }
      for (Index m = 0; m < laws; ++m) {
        if (loss[m] == 0 && couplings.row(m).sum() == 0) loss[m] = 1;
      }
      solve_m_matrix(couplings, loss, unknown);
    };
    solve_after([&](auto& part, Index source, Index target) {
      if (n > 0) part.advance(beside(source, n), beside(target, n));
      part.multiply(n, &diagonal(source, 0), &beside(source, 0), beside(target, n));
    });
    diagonal.col(n) = unknown;
    solve_after([&](auto& part, Index source, Index target) {
      part.orthogonalise(diagonal(source, n), diagonal(target, n));
    });
    for (Index m = 0; m < laws; ++m) {
      beside(m, n + 1) = unknown[m] > resolution * resolution ? std::sqrt(unknown[m]) : 0;
    }
  }
}

}  // namespace semiq
