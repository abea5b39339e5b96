#include "semiq/chain_product.hpp"

#include "binding.hpp"

namespace semiq::binding::for_chain_product {

template <class Scalar>
py::array multiply(const Array<Scalar>& matrices) {
  require_shape(matrices, {any, any, any}, "matrices");
  const Index count = matrices.shape(0), size = matrices.shape(1);
  require_shape(matrices, {count, size, size}, "matrices");
  Array<Scalar> product({size, size});
  Scalar* out = product.mutable_data();
  {
    const py::gil_scoped_release released;
    chain_product(matrices.data(), count, size, out);
  }
  return product;
}

const Registration registration([](py::module_& module) {
  module.def(
      "chain_product",
      [](const py::array& matrices) {
        return is_complex(matrices) ? multiply<std::complex<double>>(matrices)
                                    : multiply<double>(matrices);
      },
      "matrices"_a);
});

}  // namespace semiq::binding::for_chain_product
