"""The pieces that carry errors, and the one place that warns."""

import ast
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import semiq as sq
from semiq._numerics.derivative import slope
from semiq._numerics.estimate import Estimate, Stop, reported, summarised
from semiq._numerics.inversion import fold
from semiq._numerics.monotone import Falling


def test_the_largest_source_of_error_names_the_reason():
    found = Estimate(1.0, 1e-9, Stop.ROUNDING)
    assert found.widened(1e-12, Stop.TAIL).stop is Stop.ROUNDING
    assert found.widened(1e-3, Stop.TAIL) == (1.0, 1e-3 + 1e-9, Stop.TAIL)
    assert found.widened(np.nan, Stop.STALLED).stop is Stop.STALLED


def test_a_sum_with_an_infinite_term_is_sure_unless_that_overflowed():
    total = Estimate(np.array([1, np.inf, np.inf]), np.array([0.5, 0, np.inf])).plus(Estimate(2, 1))
    assert_array_equal(total[:2], [[3, np.inf, np.inf], [1.5, 0, np.inf]])


@pytest.mark.parametrize("error", [1e-3, np.inf, np.nan])
def test_an_error_that_is_too_large_or_unknown_warns(error):
    found = Estimate(np.array([1.0, 2]), np.array([0, error]), Stop.MESH_FULL)
    with pytest.warns(sq.AccuracyWarning, match="the mean is beyond.*mesh reached its limit"):
        assert reported("the mean", found, 1e-8) is found.value


def test_a_report_gives_each_reason_once():
    with pytest.warns(sq.AccuracyWarning) as heard:
        for what, stop in [("a", Stop.TAIL), ("b", Stop.FLAT), ("c", Stop.TAIL), ("a", Stop.TAIL)]:
            reported(what, Estimate(1.0, 1.0, stop), 0.5)
    first, second, other = summarised([*(str(warning.message) for warning in heard), "other"])
    assert first.endswith(f"{Stop.TAIL.value} (likewise c)")
    assert (second[:2], other) == ("b ", "other")


def test_one_place_warns_of_accuracy():
    def warns(path):
        calls = [n for n in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(n, ast.Call)]
        return any(
            ast.unparse(call.func).endswith("warn") and "AccuracyWarning" in ast.unparse(call)
            for call in calls
        )

    # Besides, a simulator may warn of its warm-up, and a sweep counts its points' warnings.
    sources = Path(sq.__file__).parent.rglob("*.py")
    assert {p.name for p in sources if warns(p)} == {"estimate.py", "simulation.py", "_run.py"}


def test_ripples_are_flattened_whichever_points_are_asked():
    def stairs(x):
        return np.where(x < 1, 0.5, np.exp(-x))[:, None]

    falling = Falling(
        lambda x: Estimate(stairs(x) + 1e-4 * np.sin(40 * x)[:, None], 1e-4), np.arange(0, 20, 0.25)
    )
    x = np.linspace(0, 19, 5001)
    together = falling(x).value
    assert np.diff(together, axis=0).max() <= 0
    assert np.abs(together - stairs(x)).max() <= 1.000001e-4
    assert_array_equal([falling(x[k : k + 1]).value[0] for k in range(0, 5001, 97)], together[::97])


def test_a_slope_is_taken_from_the_right_of_a_kink():
    def kinked(x):
        return Estimate(np.abs(x - 1) + np.sin(x), 1e-15)

    x = np.array([0, 0.999, 1, 3])
    value, error = slope(kinked, x, 1.0)
    assert np.all(np.abs(value - np.cos(x) - [-1, -1, 1, 1]) <= error)
    assert_allclose(error, 0, atol=1e-7)


def test_a_table_with_terms_left_out_is_as_close_as_those_terms_allow():
    """A faint spike under a wide bulk, of whose later terms a random half is missing."""
    pmf = stats.norm(3000, 200).pdf(np.arange(6000)) * (1 - 1e-6)
    pmf[5] += 1e-6
    terms, k = np.fft.rfft(pmf).conj()[1:], np.arange(1, 3001)
    is_left_out = (k > 1000) & (np.random.default_rng(0).random(3000) < 0.5)
    found = Estimate(np.where(is_left_out, 0, terms)[:, None], 0.0)
    cut, levelled = (fold(lambda _: found, 0, 5999, ripples=ripples) for ripples in (False, True))
    allowed = (np.abs(terms) / k)[is_left_out].sum()
    assert levelled.pmf.min() >= 0 and levelled.error < 1e-13
    assert np.ptp((levelled.pmf[:, 0] - pmf).cumsum()) < allowed < cut.error / 10
