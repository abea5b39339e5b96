"""Reference values from independent high-precision solvers and from simulation."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest

import semiq as sq
from semiq._files._build import _makers

CASES = [
    pytest.param(case, id=f"{path.stem}: {case['name']}")
    for path in sorted((Path(__file__).parent / "cases").glob("*.json"))
    for case in json.loads(path.read_text())
    if case["model"]["model"] in _makers("model")
]


@pytest.mark.parametrize("case", CASES)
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
    assert backend.ran
