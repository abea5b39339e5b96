// Reads the terms of a matrix that varies along a line.
#pragma once

#include "binding.hpp"
#include "semiq/terms.hpp"

namespace semiq::binding {

// places: (n, 3) rows, columns and functions. weights: (n).
inline std::vector<Term> to_terms(const Integers& places, const Reals& weights, Index rows,
                                  Index columns, Index functions) {
  require_shape(places, {any, 3}, "places");
  require_shape(weights, {places.shape(0)}, "weights");
  std::vector<Term> terms;
  for (Index k = 0; k < places.shape(0); ++k) {
    const Term t{places.at(k, 0), places.at(k, 1), places.at(k, 2), weights.at(k)};
    require(t.row >= 0 && t.row < rows && t.column >= 0 && t.column <= columns &&
                t.function >= -1 && t.function < functions,
            "places holds an index out of range");
    terms.push_back(t);
  }
  return terms;
}

inline void require_rising(const Reals& edges, const char* message) {
  for (Index k = 1; k < edges.size(); ++k) require(edges.data()[k - 1] < edges.data()[k], message);
}

}  // namespace semiq::binding
