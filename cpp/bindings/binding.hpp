// What every binding needs: array types, shape checks, and a place to register itself.
#pragma once

#include <pybind11/complex.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <complex>
#include <cstdint>
#include <initializer_list>
#include <string>
#include <vector>

#include "semiq/parallel.hpp"

namespace semiq::binding {

namespace py = pybind11;
using namespace pybind11::literals;

template <class T>
using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;
using Reals = Array<double>;
using Complexes = Array<std::complex<double>>;
using Integers = Array<std::int64_t>;

inline constexpr Index any = -1;

inline void require(bool condition, const char* message) {
  if (!condition) throw py::value_error(message);
}

// Raises ValueError unless the array has this shape; `any` matches every length.
inline void require_shape(const py::array& array, std::initializer_list<Index> shape,
                          const char* name) {
  bool fits = array.ndim() == static_cast<Index>(shape.size());
  Index axis = 0;
  for (const Index length : shape) {
    fits = fits && (length == any || array.shape(axis) == length);
    ++axis;
  }
  if (!fits) throw py::value_error(std::string(name) + " has the wrong shape");
}

// Raises ValueError unless every entry lies in [0, end).
inline void require_indices(const Integers& indices, Index end, const char* name) {
  for (Index i = 0; i < indices.size(); ++i) {
    if (indices.data()[i] < 0 || indices.data()[i] >= end) {
      throw py::value_error(std::string(name) + " holds an index out of range");
    }
  }
}

inline bool is_complex(const py::array& array) { return array.dtype().kind() == 'c'; }

// A binding file defines one Registration, whose function adds its kernels to the module. Each file
// has a namespace of its own, as a wheel compiles them all together.
struct Registration {
  using Function = void (*)(py::module_&);
  static std::vector<Function>& all() {
    static std::vector<Function> functions;
    return functions;
  }
  explicit Registration(Function function) { all().push_back(function); }
};

}  // namespace semiq::binding
