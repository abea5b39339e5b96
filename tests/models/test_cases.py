"""Reference values from independent high-precision solvers and from simulation.

Each case lists the kernels that it runs, so a change in the choice of method shows too.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest

import semiq as sq

CASES = [
    pytest.param(
        case,
        backend,
        id=f"{backend}-{path.stem}: {case['name']}",
        marks=[pytest.mark.slow] * (backend == case.get("slow_on")),
    )
    for path in sorted((Path(__file__).parent / "cases").glob("*.json"))
    for case in json.loads(path.read_text())
    for backend in ("native", "numpy")
]


@pytest.mark.parametrize(("case", "backend"), CASES, indirect=["backend"])
def test_reference_values(case, backend):
    model = sq.from_dict(case["model"])
    for check in case["checks"]:
        with warnings.catch_warnings():
            if "simulated" in case["origin"]:  # these need only the accuracy of the simulation
                warnings.simplefilter("ignore", sq.AccuracyWarning)
            got = np.asarray(eval(check["expr"], {"m": model, "sq": sq}), dtype=float)
        assert got.shape == np.shape(check["value"])
        np.testing.assert_allclose(
            got, check["value"], rtol=check["rtol"], atol=check["atol"], err_msg=check["expr"]
        )
    assert backend.solved == set(case["kernels"])
