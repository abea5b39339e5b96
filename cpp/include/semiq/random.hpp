// Seeded streams of random numbers: xoshiro256++ (Blackman and Vigna 2021), with ziggurats for the
// exponential and normal laws and the gamma method of Marsaglia and Tsang (2000).
#pragma once

#include <Eigen/Core>
#include <array>
#include <cmath>
#include <cstdint>

namespace semiq {

namespace detail {

// 256 layers of equal area under a falling density: layer i spans [0, edge[i]].
struct Ziggurat {
  std::array<double, 257> edge, height;

  template <class Density, class Inverse>
  Ziggurat(double tail_start, double tail_area, Density density, Inverse inverse) {
    const double area = tail_start * density(tail_start) + tail_area;
    edge[0] = area / density(tail_start);
    edge[1] = tail_start;
    for (int i = 2; i < 256; ++i) edge[i] = inverse(density(edge[i - 1]) + area / edge[i - 1]);
    edge[256] = 0;
    for (int i = 0; i <= 256; ++i) height[i] = density(edge[i]);
  }
};

inline constexpr double exponential_tail = 7.69711747013104972, normal_tail = 3.6541528853610088;

inline const Ziggurat exponential_layers(
    exponential_tail, std::exp(-exponential_tail), [](double x) { return std::exp(-x); },
    [](double y) { return -std::log(y); });

inline const Ziggurat normal_layers(
    normal_tail, std::sqrt(std::acos(0.0)) * std::erfc(normal_tail / std::sqrt(2.0)),
    [](double x) { return std::exp(-x * x / 2); },
    [](double y) { return std::sqrt(-2 * std::log(y)); });

}  // namespace detail

class Random {
 public:
  // Streams with different numbers are independent, whatever thread runs them.
  Random(std::uint64_t seed, std::uint64_t stream) {
    std::uint64_t counter = mix(mix(seed) + stream);
    for (auto& word : state_) word = mix(counter += 0x9e3779b97f4a7c15);
  }

  // On [0, 1).
  double uniform() { return fraction(bits()); }

  // All but one draw in fifty ends at the first test, and only that much is inlined.
  EIGEN_ALWAYS_INLINE double exponential() {
    const std::uint64_t word = bits();
    const double x = fraction(word) * detail::exponential_layers.edge[word & 255];
    if (x < detail::exponential_layers.edge[(word & 255) + 1]) return x;
    return exponential_fringe(x, word & 255, Random(bits(), 0));
  }

  EIGEN_ALWAYS_INLINE double normal() {
    const std::uint64_t word = bits();
    const double x = fraction(word) * detail::normal_layers.edge[word & 255];
    const double sign = static_cast<int>((word >> 7) & 2) - 1;
    if (x < detail::normal_layers.edge[(word & 255) + 1]) return sign * x;
    return sign * normal_fringe(x, word & 255, Random(bits(), 0));
  }

  // Of scale 1.
  double gamma(double shape) {
    if (shape < 1) return gamma(shape + 1) * std::exp(-exponential() / shape);
    const double d = shape - 1.0 / 3, c = 1 / std::sqrt(9 * d);
    for (;;) {
      const double x = normal(), root = 1 + c * x, v = root * root * root, u = uniform();
      if (v <= 0) continue;
      if (u < 1 - 0.0331 * x * x * x * x) return d * v;
      if (!(std::log(u) >= x * x / 2 + d * (1 - v + std::log(v)))) return d * v;
    }
  }

  // An index drawn from rising cumulative probabilities, of which the last counts as 1.
  std::ptrdiff_t choose(const double* cumulative, std::ptrdiff_t count) {
    if (count == 1) return 0;
    const double u = uniform();
    std::ptrdiff_t first = 0;
    while (count > 1) {
      const std::ptrdiff_t half = count / 2;
      first += cumulative[first + half - 1] <= u ? half : 0;
      count -= half;
    }
    return first;
  }

 private:
  static std::uint64_t mix(std::uint64_t z) {
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9;
    z = (z ^ (z >> 27)) * 0x94d049bb133111eb;
    return z ^ (z >> 31);
  }
  static std::uint64_t rotate(std::uint64_t x, int k) { return (x << k) | (x >> (64 - k)); }
  static double fraction(std::uint64_t word) {
    return static_cast<double>(static_cast<std::int64_t>(word >> 11)) * 0x1p-53;
  }

  // The fringes take a stream of their own, so that the caller's can stay in registers.
  static double exponential_fringe(double x, int layer, Random random);
  static double normal_fringe(double x, int layer, Random random);

  double height_in(const detail::Ziggurat& layers, int i) {
    return layers.height[i] + uniform() * (layers.height[i + 1] - layers.height[i]);
  }

  EIGEN_ALWAYS_INLINE std::uint64_t bits() {
    auto& [a, b, c, d] = state_;
    const std::uint64_t result = rotate(a + d, 23) + a, shifted = b << 17;
    c ^= a;
    d ^= b;
    b ^= c;
    a ^= d;
    c ^= shifted;
    d = rotate(d, 45);
    return result;
  }

  std::array<std::uint64_t, 4> state_;
};

EIGEN_DONT_INLINE inline double Random::exponential_fringe(double x, int layer, Random random) {
  if (layer == 0) return detail::exponential_tail + random.exponential();
  const bool under = random.height_in(detail::exponential_layers, layer) < std::exp(-x);
  return under ? x : random.exponential();
}

EIGEN_DONT_INLINE inline double Random::normal_fringe(double x, int layer, Random random) {
  while (layer == 0) {
    const double excess = random.exponential() / detail::normal_tail;
    if (2 * random.exponential() > excess * excess) return detail::normal_tail + excess;
  }
  const bool under = random.height_in(detail::normal_layers, layer) < std::exp(-x * x / 2);
  return under ? x : random.normal();
}

}  // namespace semiq
