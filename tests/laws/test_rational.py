"""Two-sided laws given by a rational transform."""

import numpy as np
import pytest
from numpy.polynomial import Polynomial

import semiq as sq


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_difference_of_exponentials(unit):
    law = sq.Rational([16], [16, 6 * unit, -(unit**2)])  # rate 2 less rate 8
    x = np.array([-0.3, 0, 0.7])
    tails = np.where(x < 0, 1 - 0.2 * np.exp(8 * x), 0.8 * np.exp(-2 * x))
    assert law.sf(x * unit) == pytest.approx(tails, rel=1e-13)
    assert law.cdf(x * unit) == pytest.approx(1 - tails, rel=1e-13)
    assert law.pdf(x * unit) * unit == pytest.approx(1.6 * np.exp(np.minimum(8 * x, -2 * x)))
    assert [law.mean() / unit, law.var() / unit**2] == pytest.approx([3 / 8, 1 / 4 + 1 / 64])
    assert law.lst((-1 + 2j) / unit) == pytest.approx(16 / ((1 + 2j) * (9 - 2j)))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
def test_quantiles_on_both_sides(unit):
    law = sq.Rational([16], [16, 6 * unit, -(unit**2)])
    q = np.array([1e-30, 0.1])
    assert law.ppf(q) / unit == pytest.approx(np.log(q / 0.2) / 8, rel=1e-12)
    assert law.isf(q) / unit == pytest.approx(np.log(0.8 / q) / 2, rel=1e-12)
    assert law.median() / unit == pytest.approx(np.log(1.6) / 2, rel=1e-12)
    assert law.ppf([0, 1]).tolist() == [-np.inf, np.inf]


def test_repeated_roots():
    law = sq.Rational([1], (Polynomial([1, 0.1]) ** 10).coef)
    assert law.sf([0.5, 1, 4]) == pytest.approx(sq.Erlang(10, mean=1).sf([0.5, 1, 4]), rel=1e-9)


def test_a_density_that_touches_zero_is_a_law():
    law = sq.Rational([2], [2, 4, 3, 1])  # 2 exp(-x) (1 - cos x), which is not of phase type
    assert law.pdf([1, 2 * np.pi]) == pytest.approx([2 * (1 - np.cos(1)) / np.e, 0], abs=1e-13)


def test_atoms_and_shared_roots():
    assert sq.Rational([2, 1], [2, 2]).cdf([-1e-9, 0]) == pytest.approx([0, 0.5])
    assert sq.Rational([3, 2], [3, 3]).median() == 0
    assert sq.Rational([0, 1, -1, 0], [0, 1, 0, -1]).sf([-1, 1]) == pytest.approx([1, 1 / np.e])


def test_random_values(backend):
    law = sq.Rational([8], [8, -15, 6, 1])
    values = law.rvs(100_000, random_state=1)
    assert values.mean() == pytest.approx(law.mean(), abs=5 * law.std() / 316)
    assert (values > 0.1).mean() == pytest.approx(law.sf(0.1), abs=0.002)


@pytest.mark.parametrize(
    ("numerator", "denominator", "message"),
    [
        ([1], [2, 1], "1 at s = 0"),
        ([1], [0, 1], "1 at s = 0"),
        ([0], [0], "neither may be 0"),
        ([1, 1, 1], [1, 1], "higher degree"),
        ([1, 2], [1, 1], r"P\(X = 0\), is 2"),
        ([1], [1, 0, 1], "imaginary axis"),
        ([2], [2, 2, 1], "density is negative"),
        ([2, -1], [2, 3, 1], "density is negative"),
        ([1, 1.001], [1, 1.1, 0.1], "density is negative"),
    ],
)
def test_what_is_no_transform_is_refused(numerator, denominator, message):
    with pytest.raises(sq.ModelError, match=message):
        sq.Rational(numerator, denominator)
