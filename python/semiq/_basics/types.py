"""Type aliases shared by the package."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

# NumPy's stubs cannot follow the mix of real, complex and integer arrays in numerical code.
Array: TypeAlias = NDArray[Any]

# A scalar for scalar input and an array for array input, as from a NumPy function.
Values: TypeAlias = Any

# A law as the simulators take it: a mixture of (weight, kind, parameters); see sampler.hpp.
Sampler: TypeAlias = list[tuple[float, str, Array]]
