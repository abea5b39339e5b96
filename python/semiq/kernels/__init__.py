"""Products of matrices, computed by the backend in force."""

from semiq._numerics.products import chain_product, product_integral

__all__ = ["chain_product", "product_integral"]
