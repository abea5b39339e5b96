import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import semiq as sq
from semiq.laws._remaining import remaining
from semiq.laws._scipy import as_law


@pytest.mark.parametrize(
    ("law", "age"),
    [
        (sq.Gamma(0.4, mean=1), 1e-6),
        (sq.Weibull(2, 1), 12),
        (sq.LogNormal(mean=1, cv=2), 30),
        (sq.Uniform(2, 5), 1),
        (sq.Uniform(2, 5), 3),
        (sq.Erlang(3, mean=2), 40),
        (sq.Lomax(3.5, 2), 5),
        (sq.Discrete([1, 2, 5], [0.2, 0.3, 0.5]), 1),
        (sq.Mixture([0.4, 0.6], [sq.Deterministic(3), sq.Uniform(0, 2)]), 1),
        (sq.Mixture([0.4, 0.6], [sq.Deterministic(3), sq.Uniform(0, 2)]), 2.5),
        (as_law(stats.invgauss(0.5), "law"), 2),
    ],
)
def test_it_is_the_law_given_that_it_has_lasted(law, age):
    rest, x = remaining(law, age), np.array([0, 0.01, 0.3, 1.2, 3.7])

    def integral(weight):
        def term(x):
            return weight(x) * law.sf(age + x) / law.sf(age)

        cuts = np.unique([0, 1e-4, 0.1, 10, np.inf, *rest._breakpoints()])
        return sum(
            integrate.quad(term, *ends, epsabs=1e-13)[0] for ends in itertools.pairwise(cuts)
        )

    assert_allclose(rest.sf(x), law.sf(age + x) / law.sf(age), rtol=1e-9)
    assert_allclose(
        rest.moment([1, 2]), [integral(lambda x: 1), integral(lambda x: 2 * x)], rtol=1e-8
    )
    assert rest.lst(1.5) == pytest.approx(1 - 1.5 * integral(lambda x: np.exp(-1.5 * x)), abs=1e-9)
    assert rest.scaled(2).sf(0.6) == pytest.approx(rest.sf(0.3))
    density = rest._density.integral() if len(rest._edges) else 0
    assert density + rest._lumps[1].sum() == pytest.approx(1, abs=1e-12)
    if (phases := rest._phase_type()) is not None:
        assert_allclose(sq.PhaseType(*phases).sf(x), rest.sf(x), rtol=1e-10)
