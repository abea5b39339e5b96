"""The count that an arriving customer finds."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import semiq as sq
from made_logs import arrivals
from occupancy_models import COUNTS, GAMMA, MARKOV, RATES, UNIT, chain_law, on_off
from semiq._cli import main


@pytest.mark.parametrize("t", [None, 1.5])
@pytest.mark.parametrize("rates", [RATES, [0, 3, 8]])
def test_it_is_the_chains_law_weighted_by_the_arrival_rate(backend, rates, t):
    queue = sq.InfiniteServerQueue(MARKOV, rates, UNIT, [1, 2, 0.7])
    joint = chain_law(queue, 60, t or 120) * rates
    joint /= joint.sum()
    found, pmf = queue.occupancy("arrival", t, None if t is None else 0), joint.sum(axis=1)
    mean = COUNTS @ pmf
    assert np.abs(found.cdf(COUNTS) - pmf.cumsum()).max() < found.error + 1e-11 < 1e-8
    assert_allclose(found.state_probabilities, joint.sum(axis=0), atol=1e-8)
    assert_allclose(found.given(2).pmf(COUNTS), joint[:, 2] / joint[:, 2].sum(), atol=1e-8)
    assert_allclose(
        [found.mean(), found.var(), found.moment(3), found.pgf(0.5), found.logpmf(4)],
        [mean, (COUNTS - mean) ** 2 @ pmf, COUNTS**3 @ pmf, 0.5**COUNTS @ pmf, np.log(pmf[4])],
        rtol=1e-6,
    )
    assert pickle.loads(pickle.dumps(found)).ppf(0.99) == np.searchsorted(pmf.cumsum(), 0.99)
    assert backend.solved


def test_it_is_what_the_arrivals_of_a_drawn_log_find(backend):
    rng, service = np.random.default_rng(0), sq.LogNormal(mean=1, cv=1)
    start, _ = arrivals(rng.gamma(2.5, np.tile([2, 0.4], 20_000)), np.tile([1, 9], 20_000), rng)
    seen = sq.EventLog(start, service.rvs(len(start), rng)).occupancy("arrival")
    env = sq.Environment([[0, 1], [1, 0]], [sq.Gamma(2.5, mean=5), sq.Gamma(2.5, mean=1)])
    found = sq.InfiniteServerQueue(env, [1, 9], service).occupancy("arrival", tol=1e-5)
    assert np.abs(found.cdf(COUNTS) - seen.cdf(COUNTS)).max() < 4 * seen.error < 0.01
    assert "renewal_collocation" in backend.ran


def test_a_steady_stream_finds_the_poisson_law_and_no_stream_finds_nothing():
    found = sq.InfiniteServerQueue(GAMMA, 4, sq.Deterministic(2)).occupancy("arrival")
    assert_allclose(found.logpmf([3, 400]), stats.poisson(8).logpmf([3, 400]))
    with pytest.raises(sq.ModelError, match="nobody arrives"):
        on_off(1, 1, 0).occupancy("arrival").mean()
    with pytest.raises(sq.ModelError, match="probability 0"):
        on_off(1, 1, 5).occupancy("arrival").given(0)


def test_the_command_gives_both_capacities(tmp_path, capsys):
    (queue := on_off(0.1, 1, 30)).save(path := str(tmp_path / "model.toml"))
    needed = int(queue.occupancy("arrival").ppf(0.99)) + 1
    assert (
        queue.occupancy("arrival").sf(needed - 1)
        <= 0.01
        < queue.occupancy("arrival").sf(needed - 2)
    )
    assert main(["solve", path]) == 0
    assert f"To serve 99% of customers it takes {needed}." in capsys.readouterr().out
    assert main(["solve", path, "--at", "arrival", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["quantiles"]["0.99"] + 1 == printed["capacity"]["customers"]["0.99"] == needed
    assert printed["capacity"]["time"]["0.99"] == queue.occupancy().ppf(0.99)
