"""The NumPy twin of every compiled kernel, with the same name and arguments.

These are the package's own building blocks and may change; `semiq.kernels` is the public face.
"""

from semiq.kernels.reference._chain_product import chain_product as chain_product
from semiq.kernels.reference._complex_exponential import complex_exponential as complex_exponential
from semiq.kernels.reference._convolution_weights import convolution_weights as convolution_weights
from semiq.kernels.reference._drift_filter import drift_filter as drift_filter
from semiq.kernels.reference._elimination import stationary_law as stationary_law
from semiq.kernels.reference._exponential_series import exponential_series as exponential_series
from semiq.kernels.reference._exponential_sum import exponential_sum as exponential_sum
from semiq.kernels.reference._factorial_moments import factorial_moments as factorial_moments
from semiq.kernels.reference._forward_backward import forward_backward as forward_backward
from semiq.kernels.reference._jacobi_recursion import jacobi_recursion as jacobi_recursion
from semiq.kernels.reference._lattice_recursion import lattice_recursion as lattice_recursion
from semiq.kernels.reference._legendre_moments import legendre_moments as legendre_moments
from semiq.kernels.reference._level_recursion import level_recursion as level_recursion
from semiq.kernels.reference._marked_chain import marked_chain as marked_chain
from semiq.kernels.reference._orbit_sweep import orbit_integrals as orbit_integrals
from semiq.kernels.reference._orbit_sweep import orbit_values as orbit_values
from semiq.kernels.reference._panel_convolution import panel_convolution as panel_convolution
from semiq.kernels.reference._panel_convolution import shifted_sums as shifted_sums
from semiq.kernels.reference._panel_products import panel_products as panel_products
from semiq.kernels.reference._panel_series import panel_series as panel_series
from semiq.kernels.reference._phase_law import phase_law as phase_law
from semiq.kernels.reference._piecewise import piecewise_laplace as piecewise_laplace
from semiq.kernels.reference._piecewise import piecewise_values as piecewise_values
from semiq.kernels.reference._poisson_mixture import poisson_mixture as poisson_mixture
from semiq.kernels.reference._product_integral import product_integral as product_integral
from semiq.kernels.reference._renewal_collocation import renewal_collocation as renewal_collocation
from semiq.kernels.reference._resequencing_runs import resequencing_runs as resequencing_runs
from semiq.kernels.reference._sampler import draw as draw
from semiq.kernels.reference._shifted_means import shifted_means as shifted_means
from semiq.kernels.reference._simulate_claims import simulate_claims as simulate_claims
from semiq.kernels.reference._simulate_occupancy import simulate_occupancy as simulate_occupancy
from semiq.kernels.reference._workload_path import workload_path as workload_path
