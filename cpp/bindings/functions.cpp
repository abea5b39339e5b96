// Kernels that evaluate a function at many points.
#include "binding.hpp"
#include "semiq/complex_exponential.hpp"
#include "semiq/exponential_series.hpp"
#include "semiq/legendre_moments.hpp"
#include "semiq/panel_series.hpp"
#include "semiq/phase_law.hpp"
#include "semiq/piecewise.hpp"

namespace semiq::binding::for_functions {

using Complex = std::complex<double>;

template <class Scalar>
py::array evaluate(const Reals& edges, const Array<Scalar>& coefficients, const Reals& x) {
  const Index panels = edges.size() - 1;
  require_shape(coefficients, {any, panels, any}, "coefficients");
  require_shape(x, {any}, "x");
  require(panels > 0 && coefficients.shape(2) > 0, "the function is empty");
  const LegendrePanels<Scalar> f{coefficients.shape(0), panels, coefficients.shape(2), edges.data(),
                                 coefficients.data()};
  const Index count = x.size();
  Array<Scalar> values({f.functions, count});
  Scalar* out = values.mutable_data();
  {
    const py::gil_scoped_release released;
    piecewise_values(f, x.data(), count, out);
  }
  return values;
}

template <class Scalar>
py::tuple fit(const Reals& lows, const Reals& highs, const Array<Scalar>& values,
              const Reals& analysis, const Reals& at_ends, double relative, double height,
              double area) {
  require_shape(at_ends, {any, 2}, "at_ends");
  const Index panels = lows.size(), order = at_ends.shape(0);
  require_shape(lows, {panels}, "lows");
  require_shape(highs, {panels}, "highs");
  require_shape(values, {any, panels, any}, "values");
  require_shape(analysis, {order, order}, "analysis");
  require(order > 0 && order <= most_terms_fitted, "the order is out of range");
  const Index functions = values.shape(0), guards = values.shape(2) - order;
  require(guards == 0 || guards == 2, "values has the wrong shape");
  Array<Scalar> series({functions, panels, order});
  Array<bool> is_rough(panels);
  const SampledPanels<Scalar> task{functions,
                                   panels,
                                   order,
                                   guards,
                                   lows.data(),
                                   highs.data(),
                                   values.data(),
                                   analysis.data(),
                                   at_ends.data(),
                                   relative,
                                   height,
                                   area,
                                   series.mutable_data(),
                                   is_rough.mutable_data()};
  {
    const py::gil_scoped_release released;
    panel_series(task);
  }
  return py::make_tuple(series, is_rough);
}

Complexes transform(const Reals& edges, const Reals& moments, const Reals& left, const Reals& right,
                    const Complexes& s) {
  const Index panels = edges.size() - 1;
  require_shape(moments, {any, panels, any}, "moments");
  const Index functions = moments.shape(0), count = s.size();
  require_shape(left, {functions, panels, any}, "left");
  require_shape(right, {functions, panels, left.shape(2)}, "right");
  require_shape(s, {any}, "s");
  const LaplaceSeries f{functions,    panels,         moments.shape(2), left.shape(2),
                        edges.data(), moments.data(), left.data(),      right.data()};
  Complexes values({functions, count});
  Complex* out = values.mutable_data();
  {
    const py::gil_scoped_release released;
    piecewise_laplace(f, s.data(), count, out);
  }
  return values;
}

Reals advance(const Reals& series, const Reals& doublings, const Reals& ticks) {
  require_shape(series, {any, any}, "series");
  const Index size = series.shape(1), count = ticks.size();
  require_shape(doublings, {any, size, size}, "doublings");
  require_shape(ticks, {any}, "ticks");
  require(series.size() > 0, "the series is empty");
  const UniformisedProcess process{size, series.shape(0), doublings.shape(0), series.data(),
                                   doublings.data()};
  Reals rows({count, size});
  double* out = rows.mutable_data();
  {
    const py::gil_scoped_release released;
    phase_law(process, ticks.data(), count, out);
  }
  return rows;
}

template <class Scalar>
py::array expand(const Array<Scalar>& z, const Reals& middles, const Reals& halves) {
  const Index count = z.size(), panels = middles.size();
  require_shape(z, {any}, "z");
  require_shape(halves, {panels}, "halves");
  Array<Scalar> terms({panels * exponential_order, count});
  Scalar* out = terms.mutable_data();
  {
    const py::gil_scoped_release released;
    exponential_series(z.data(), count, middles.data(), halves.data(), panels, out);
  }
  return terms;
}

Complexes exponentiate(const Complexes& z, bool less_one) {
  require_shape(z, {any}, "z");
  const Index count = z.size();
  Complexes values(count);
  Complex* out = values.mutable_data();
  {
    const py::gil_scoped_release released;
    complex_exponential(z.data(), count, less_one, out);
  }
  return values;
}

Reals gather(const Reals& s, const Reals& masses, const Integers& slots, Index count, Index order) {
  const Index rows = slots.size();
  require_shape(s, {rows, any}, "s");
  require_shape(masses, {rows, s.shape(1)}, "masses");
  require(count >= 0 && order > 0, "count or order is out of range");
  require_indices(slots, count, "slots");
  const Index length = s.shape(1);
  Reals moments({count, order});
  double* out = moments.mutable_data();
  {
    const py::gil_scoped_release released;
    std::fill_n(out, count * order, 0.0);
    legendre_moments(s.data(), masses.data(), rows, length, slots.data(), order, out);
  }
  return moments;
}

const Registration registration([](py::module_& module) {
  module.def(
      "piecewise_values",
      [](const Reals& edges, const py::array& coefficients, const Reals& x) {
        return is_complex(coefficients) ? evaluate<Complex>(edges, coefficients, x)
                                        : evaluate<double>(edges, coefficients, x);
      },
      "edges"_a, "coefficients"_a, "x"_a);
  module.def(
      "panel_series",
      [](const Reals& lows, const Reals& highs, const py::array& values, const Reals& analysis,
         const Reals& at_ends, double relative, double height, double area) {
        const auto run = [&](auto kernel) {
          return kernel(lows, highs, values, analysis, at_ends, relative, height, area);
        };
        return is_complex(values) ? run(fit<Complex>) : run(fit<double>);
      },
      "lows"_a, "highs"_a, "values"_a, "analysis"_a, "at_ends"_a, "relative"_a, "height"_a,
      "area"_a);
  module.def("piecewise_laplace", transform, "edges"_a, "moments"_a, "left"_a, "right"_a, "s"_a);
  module.def("complex_exponential", exponentiate, "z"_a, "less_one"_a);
  module.def("legendre_moments", gather, "s"_a, "masses"_a, "slots"_a, "count"_a, "order"_a);
  module.def("phase_law", advance, "series"_a, "doublings"_a, "ticks"_a);
  module.def(
      "exponential_series",
      [](const py::array& z, const Reals& middles, const Reals& halves) {
        return is_complex(z) ? expand<Complex>(z, middles, halves)
                             : expand<double>(z, middles, halves);
      },
      "z"_a, "middles"_a, "halves"_a);
});

}  // namespace semiq::binding::for_functions
