// Follows a drifting rate through counts, under each of several settings. The rate's logarithm is
// level + swing, and from one bin to the next
//
//   level' = level + slope + noise,
//   slope' = damping · slope + noise,
//   swing' = keep · swing + noise.
//
// A count y of mean m has the variance dispersion · m. With the rate's logarithm known to the
// variance q, the rate is taken to be gamma, which y updates in closed form; the three parts follow
// by linear Bayes (West, Harrison and Migon, 1985).
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <cmath>

#include "semiq/parallel.hpp"

namespace semiq {

// `swing` is the swing's own variance; `level` and `slope` are those of their noises.
struct DriftSetting {
  double dispersion, keep, swing, level, slope, damping;
};

struct DriftingCounts {
  const double* count;     // (bins)
  const double* exposure;  // (bins): m is this times the rate
  Index bins;
  double first_level;  // which has the variance 1
  double memory;       // the share of the score that each bin hands on
  double worst;        // the most that a bin takes from it, beyond log(1 + y)
};

// Writes the parts (3) and their covariance (3, 3) as predicted for the bin after the last. Returns
// the score, which is a sum of log-likelihoods.
inline double drift_filter(const DriftingCounts& data, const DriftSetting& setting, double* parts,
                           double* covariance) {
  constexpr double most_shape = 1e9, most_variance = 9;
  Eigen::Matrix3d move;
  move << 1, 1, 0, 0, setting.damping, 0, 0, 0, setting.keep;
  const Eigen::Vector3d noise(setting.level, setting.slope,
                              setting.swing * (1 - setting.keep * setting.keep));
  Eigen::Vector3d x(data.first_level, 0, 0);
  Eigen::Matrix3d p = Eigen::Matrix3d::Zero();
  p.diagonal() << 1, setting.slope / (1 - setting.damping * setting.damping), setting.swing;
  double score = 0;
  for (Index t = 0; t < data.bins; ++t) {
    const Eigen::Vector3d with_rate = p.col(0) + p.col(2);
    const double variance = std::max(with_rate(0) + with_rate(2), 1e-12);
    const double q = std::min(variance, most_variance), y = data.count[t];
    const double m = std::max(data.exposure[t] * std::exp(std::min(x(0) + x(2), 100.0)), 1e-9);
    const double shape = std::min(m / (setting.dispersion - 1 + q * m), most_shape);
    double term = -shape * std::log1p(m / shape);
    if (y > 0) {
      term += std::lgamma(y + shape) - std::lgamma(shape) - std::lgamma(y + 1) -
              y * std::log1p(shape / m);
    }
    score = data.memory * score + std::max(term, -data.worst - std::log1p(y));

    const double seen = q * y / setting.dispersion, due = q * m / setting.dispersion;
    const Eigen::Vector3d gain = with_rate / variance;
    x = move * (x + gain * std::log((1 + seen) / (1 + due)));
    p -= (variance - q / (1 + seen)) * gain * gain.transpose();
    p = (move * p * move.transpose()).eval();
    p.diagonal() += noise;
  }
  Eigen::Map<Eigen::Vector3d>{parts} = x;
  Eigen::Map<Eigen::Matrix3d>{covariance} = p;
  return score;
}

}  // namespace semiq
