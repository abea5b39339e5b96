// A few real or complex numbers that move together through SIMD registers.
#pragma once

#include <Eigen/Core>
#include <complex>

// For a hot function. GCC would otherwise call Eigen's unrolled loops, and keep no lane in a
// register. Under the sanitizers, flattening would only lengthen a long build.
#if defined(__GNUC__) && !defined(__SANITIZE_ADDRESS__)
#define SEMIQ_HOT __attribute__((flatten, noinline))
#else
#define SEMIQ_HOT
#endif

namespace semiq {

inline constexpr int lane_count = 4;  // doubles in a register

template <int Count>
using Doubles = Eigen::Array<double, Count, 1>;
using Pack = Doubles<lane_count>;

// Each `add` with two arguments adds their product.
template <class Scalar, int Count = lane_count>
struct Lanes;

template <int Count>
struct Lanes<double, Count> {
  Doubles<Count> real = Doubles<Count>::Zero();

  static Lanes all(double value) { return {Doubles<Count>::Constant(value)}; }
  double get(int lane) const { return real[lane]; }
  void set(int lane, double value) { real[lane] = value; }
  EIGEN_ALWAYS_INLINE Doubles<Count> magnitude() const { return real.abs(); }
  EIGEN_ALWAYS_INLINE void scale(double factor) { real *= factor; }
  EIGEN_ALWAYS_INLINE void add(const Lanes& x) { real += x.real; }
  EIGEN_ALWAYS_INLINE void add(double factor, const Lanes& x) { real += factor * x.real; }
  EIGEN_ALWAYS_INLINE void add(const Lanes& factor, const Lanes& x) {
    real += factor.real * x.real;
  }
  template <class Derived>
  EIGEN_ALWAYS_INLINE void add(double factor, const Eigen::ArrayBase<Derived>& x) {
    real += factor * x;
  }
  EIGEN_ALWAYS_INLINE Lanes inverse() const { return {real.inverse()}; }
};

template <int Count>
struct Lanes<std::complex<double>, Count> {
  using Complex = std::complex<double>;
  Doubles<Count> real = Doubles<Count>::Zero(), imag = Doubles<Count>::Zero();

  static Lanes all(Complex value) {
    return {Doubles<Count>::Constant(value.real()), Doubles<Count>::Constant(value.imag())};
  }
  Complex get(int lane) const { return {real[lane], imag[lane]}; }
  void set(int lane, Complex value) {
    real[lane] = value.real();
    imag[lane] = value.imag();
  }
  EIGEN_ALWAYS_INLINE Doubles<Count> magnitude() const { return real.abs() + imag.abs(); }
  EIGEN_ALWAYS_INLINE void scale(double factor) {
    real *= factor;
    imag *= factor;
  }
  EIGEN_ALWAYS_INLINE void add(const Lanes& x) {
    real += x.real;
    imag += x.imag;
  }
  EIGEN_ALWAYS_INLINE void add(double factor, const Lanes& x) {
    real += factor * x.real;
    imag += factor * x.imag;
  }
  EIGEN_ALWAYS_INLINE void add(Complex factor, const Lanes& x) {
    real = real + factor.real() * x.real - factor.imag() * x.imag;
    imag = imag + factor.real() * x.imag + factor.imag() * x.real;
  }
  EIGEN_ALWAYS_INLINE void add(const Lanes& factor, const Lanes& x) {
    real = real + factor.real * x.real - factor.imag * x.imag;
    imag = imag + factor.real * x.imag + factor.imag * x.real;
  }
  template <class Derived>
  EIGEN_ALWAYS_INLINE void add(Complex factor, const Eigen::ArrayBase<Derived>& x) {
    real += factor.real() * x;
    imag += factor.imag() * x;
  }
  EIGEN_ALWAYS_INLINE Lanes inverse() const {
    const Doubles<Count> shrink = magnitude().inverse();  // or the squares might overflow
    const Doubles<Count> a = real * shrink, b = imag * shrink, factor = shrink / (a * a + b * b);
    return {a * factor, -b * factor};
  }
};

template <class Factor, class Scalar, int Count>
EIGEN_ALWAYS_INLINE Lanes<Scalar, Count> operator*(const Factor& factor,
                                                   const Lanes<Scalar, Count>& x) {
  Lanes<Scalar, Count> product;
  product.add(factor, x);
  return product;
}

// The first `count` lanes from memory, and 0 in the others.
template <int Count, class Scalar>
Lanes<Scalar, Count> load(const Scalar* values, int count) {
  Lanes<Scalar, Count> lanes;
  for (int lane = 0; lane < count; ++lane) lanes.set(lane, values[lane]);
  return lanes;
}

template <class Scalar, int Count>
void store(const Lanes<Scalar, Count>& lanes, int count, Scalar* values) {
  for (int lane = 0; lane < count; ++lane) values[lane] = lanes.get(lane);
}

}  // namespace semiq
