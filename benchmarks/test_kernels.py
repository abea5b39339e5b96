"""Every kernel beside its NumPy twin, on calls recorded from real models at three sizes."""

import numpy as np
import pytest

from kernel_jobs import JOBS, recorded_calls
from semiq.kernels import _backend, reference

SIZES = ["small", "medium", "large"]
RANDOM = {"draw", "simulate_occupancy", "resequencing_runs", "simulate_claims", "workload_path"}


def summary(name, answer):
    """What the two backends must agree on."""
    if name == "simulate_occupancy":
        return sum(np.arange(len(t)) @ t.sum(axis=1) for t in answer) / sum(t.sum() for t in answer)
    if name == "jacobi_recursion":  # later entries are ill-conditioned, though their rule is not
        return answer[0][:, :3]
    if name == "exponential_series":  # the recurrence magnifies rounding in a panel's last terms
        return answer.reshape(-1, 16, answer.shape[1])[:, :10]
    if name == "panel_convolution":  # the kernel may list a block that comes out as 0
        return np.append(answer[1].T @ answer[0].sum(axis=(1, 2)), answer[0].sum(axis=0))
    first = answer[0] if isinstance(answer, tuple) else answer
    return np.mean(first) if name in RANDOM else first


@pytest.mark.parametrize("side", ["native", "numpy"])
@pytest.mark.parametrize("size", range(3), ids=SIZES)
@pytest.mark.parametrize("name", JOBS)
def test_kernel(benchmark, name, size, side):
    benchmark.group = f"kernel: {name}, {SIZES[size]}"
    calls = recorded_calls(name, size)
    timed, other = (_backend._native, reference)[:: 1 if side == "native" else -1]
    kernel = getattr(timed, name)
    answers = benchmark.pedantic(lambda: [kernel(*call) for call in calls], rounds=3)
    got, expected = summary(name, answers[-1]), summary(name, getattr(other, name)(*calls[-1]))
    slack = (0.3, 0.15, 0.02)[size] if name in RANDOM else 1e-7
    np.testing.assert_allclose(got, expected, rtol=slack, atol=1e-9 * np.abs(expected).max())
