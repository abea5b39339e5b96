// Four real or complex numbers that move together through SIMD registers.
#pragma once

#include <Eigen/Core>
#include <complex>

namespace semiq {

inline constexpr int lane_count = 4;
using Pack = Eigen::Array<double, lane_count, 1>;

template <class Scalar>
struct Lanes;

template <>
struct Lanes<double> {
  Pack real = Pack::Zero();

  double get(int lane) const { return real[lane]; }
  void set(int lane, double value) { real[lane] = value; }
  Pack magnitude() const { return real.abs(); }
  void scale(double factor) { real *= factor; }
  void add(double factor, const Lanes& x) { real += factor * x.real; }
  void add(const Lanes& factor, const Lanes& x) { real += factor.real * x.real; }
};

template <>
struct Lanes<std::complex<double>> {
  Pack real = Pack::Zero(), imag = Pack::Zero();

  std::complex<double> get(int lane) const { return {real[lane], imag[lane]}; }
  void set(int lane, std::complex<double> value) {
    real[lane] = value.real();
    imag[lane] = value.imag();
  }
  Pack magnitude() const { return real.abs() + imag.abs(); }
  void scale(double factor) {
    real *= factor;
    imag *= factor;
  }
  void add(double factor, const Lanes& x) {
    real += factor * x.real;
    imag += factor * x.imag;
  }
  void add(const Lanes& factor, const Lanes& x) {
    real += factor.real * x.real - factor.imag * x.imag;
    imag += factor.real * x.imag + factor.imag * x.real;
  }
};

}  // namespace semiq
