"""The NumPy twin of every compiled kernel, with the same name and arguments.

These are the package's own building blocks and may change; `semiq.kernels` is the public face.
"""

from semiq.kernels.reference._chain_product import chain_product as chain_product
from semiq.kernels.reference._convolution_weights import convolution_weights as convolution_weights
from semiq.kernels.reference._elimination import stationary_law as stationary_law
from semiq.kernels.reference._forward_backward import forward_backward as forward_backward
from semiq.kernels.reference._lattice_recursion import lattice_recursion as lattice_recursion
from semiq.kernels.reference._product_integral import product_integral as product_integral
from semiq.kernels.reference._renewal_collocation import renewal_collocation as renewal_collocation
from semiq.kernels.reference._sampler import draw as draw
