// Draws from a law, given as a mixture of these kinds with their parameters:
//   exponential  mean                    gamma      shape, scale
//   uniform      low, high               lognormal  mu, sigma
//   weibull      shape, scale            lomax      shape, scale
//   discrete     n values, then their n cumulative probabilities
//   phase_type   m mean holding times, then m + 1 rows of m + 1 cumulative probabilities of the
//   next
//                phase; the last row draws the first phase, and phase m is the end
//   quantiles    a bound z, then quantiles at equally spaced normal scores from -z to z
#pragma once

#include <Eigen/Core>
#include <cstring>
#include <stdexcept>
#include <string>
#include <utility>
#include <vector>

#include "semiq/parallel.hpp"
#include "semiq/random.hpp"

namespace semiq {

class Sampler {
 public:
  void add(double weight, const std::string& name, std::vector<double> parameters) {
    const Index count = parameters.size();
    const Index phases = static_cast<Index>(std::sqrt(count)) - 1;
    Part part{Kind::exponential, 0, std::move(parameters)};
    if (name == "exponential" && count == 1) {
    } else if (name == "gamma" && count == 2 && part.parameters[0] > 0) {
      part.kind = Kind::gamma;
    } else if (name == "uniform" && count == 2) {
      part.kind = Kind::uniform;
    } else if (name == "lognormal" && count == 2) {
      part.kind = Kind::lognormal;
    } else if (name == "weibull" && count == 2) {
      part.kind = Kind::weibull;
    } else if (name == "lomax" && count == 2) {
      part.kind = Kind::lomax;
    } else if (name == "discrete" && count >= 2 && count % 2 == 0) {
      part.kind = Kind::discrete;
      part.size = count / 2;
    } else if (name == "phase_type" && count == phases + (phases + 1) * (phases + 1)) {
      part.kind = Kind::phase_type;
      part.size = phases;
    } else if (name == "quantiles" && count >= 3 && part.parameters[0] > 0) {
      part.kind = Kind::quantiles;
      part.size = count - 1;
    } else {
      throw std::invalid_argument("no sampler of kind " + name + " takes these parameters");
    }
    cumulative_.push_back(weight + (parts_.empty() ? 0 : cumulative_.back()));
    parts_.push_back(std::move(part));
  }

  double operator()(Random& random) const {
    const Part& part = parts_[random.choose(cumulative_.data(), parts_.size())];
    const double* p = part.parameters.data();
    switch (part.kind) {
      case Kind::exponential:
        return p[0] * random.exponential();
      case Kind::gamma:
        return p[1] * random.gamma(p[0]);
      case Kind::uniform:
        return p[0] + (p[1] - p[0]) * random.uniform();
      case Kind::lognormal:
        return std::exp(p[0] + p[1] * random.normal());
      case Kind::weibull:
        return p[1] * std::pow(random.exponential(), 1 / p[0]);
      case Kind::lomax:
        return p[1] * std::expm1(random.exponential() / p[0]);
      case Kind::discrete:
        return p[random.choose(p + part.size, part.size)];
      case Kind::phase_type:
        return walk_phases(p, part.size, random);
      default:
        return interpolate(p[0], p + 1, part.size, random.normal());
    }
  }

  // Many draws at once, which is faster where the last step of each can go through SIMD.
  void fill(Random& random, double* out, Index count) const {
    Random local = random;  // stays in registers
    const Part& part = parts_.front();
    if (parts_.size() == 1 && part.kind == Kind::exponential) {
      const double mean = part.parameters[0];
      for (Index k = 0; k < count; ++k) out[k] = mean * local.exponential();
    } else if (parts_.size() == 1 && part.kind == Kind::lognormal) {
      const double mu = part.parameters[0], sigma = part.parameters[1];
      for (Index k = 0; k < count; ++k) out[k] = local.normal();
      const bool in_range = std::abs(mu) + 40 * std::abs(sigma) < 700;
      for (Index k = 0; k < count; ++k) {
        out[k] = in_range ? bounded_exp(mu + sigma * out[k]) : std::exp(mu + sigma * out[k]);
      }
    } else {
      for (Index k = 0; k < count; ++k) out[k] = (*this)(random);
      return;
    }
    random = local;
  }

 private:
  enum class Kind {
    exponential,
    gamma,
    uniform,
    lognormal,
    weibull,
    lomax,
    discrete,
    phase_type,
    quantiles
  };
  struct Part {
    Kind kind;
    Index size;
    std::vector<double> parameters;
  };

  // exp(x) = 2^n exp(r) for |x| < 700, to 1e-14. It vectorises, at twice the speed of Eigen's.
  static EIGEN_ALWAYS_INLINE double bounded_exp(double x) {
    constexpr double rounder = 0x1.8p52 + 1023;  // leaves n, biased, in the sum's last bits
    const double sum = x * 1.4426950408889634 + rounder, n = sum - rounder;
    const double r =
        x - n * 0x1.62e42fee00000p-1 - n * 0x1.a39ef35793c76p-33;  // ln 2, in two parts
    // The Taylor series in groups of four terms, which do not wait on one another.
    const double r2 = r * r, r4 = r2 * r2;
    const auto terms = [&](double a, double b, double c, double d) {
      return (1 / a + 1 / b * r) + (1 / c + 1 / d * r) * r2;
    };
    const double series = terms(1, 1, 2, 6) + r4 * (terms(24, 120, 720, 5040) +
                                                    r4 * terms(40320, 362880, 3628800, 39916800));
    std::uint64_t word;
    std::memcpy(&word, &sum, sizeof word);
    word <<= 52;
    double power;
    std::memcpy(&power, &word, sizeof power);
    return series * power;
  }

  static double walk_phases(const double* holding, Index phases, Random& random) {
    double time = 0;
    for (Index phase = phases, steps = 1;; ++steps) {
      phase = random.choose(holding + phases + phase * (phases + 1), phases + 1);
      if (phase == phases) return time;
      time += holding[phase] * random.exponential();
      if (steps % 65536 == 0) check_interrupt();
    }
  }

  static double interpolate(double bound, const double* quantiles, Index count, double score) {
    const double position = (std::clamp(score / bound, -1.0, 1.0) + 1) / 2 * (count - 1);
    const Index k = std::min(static_cast<Index>(position), count - 2);
    return quantiles[k] + (position - k) * (quantiles[k + 1] - quantiles[k]);
  }

  std::vector<double> cumulative_;
  std::vector<Part> parts_;
};

}  // namespace semiq
