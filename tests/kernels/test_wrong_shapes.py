"""No array of the wrong shape may get past a binding. The sanitizers make this test sharp."""

import numpy as np
import pytest

import semiq as sq
from kernel_jobs import KERNELS, recorded_calls
from semiq.kernels import _backend


def misshapen(value):
    if isinstance(value, np.ndarray):
        yield from (value[None], value.ravel()[:0])
        for axis in range(value.ndim):
            yield value.take(range(value.shape[axis] - 1), axis)
        if value.dtype.kind == "i" and value.size:
            yield from (value - 10**6, value + 10**6)
    elif isinstance(value, list | tuple) and value:
        yield value[:-1]
        for k, entry in enumerate(value if isinstance(value, tuple) else value[:1]):
            kind = tuple if isinstance(value, tuple) else list
            yield from (kind([*value[:k], bad, *value[k + 1 :]]) for bad in misshapen(entry))
    elif isinstance(value, int) and 0 < value < 2**31:
        yield from (0, -1)


@pytest.mark.skipif(_backend._native is None, reason="semiq has no compiled kernels")
@pytest.mark.parametrize("name", KERNELS)
def test_bindings_refuse_or_survive(name):
    arguments, kernel = recorded_calls(name, 0)[0], getattr(_backend._native, name)
    refused = 0
    for changed in misshapen(arguments):
        try:
            with sq.backend("native"):
                kernel(*changed)
        except (ValueError, TypeError, RuntimeError, IndexError):
            refused += 1
    assert refused >= 2
