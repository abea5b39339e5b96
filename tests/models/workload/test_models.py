"""Building, saving and describing the workload models."""

import json
import pickle

import numpy as np
import pytest
from scipy import stats

import semiq as sq
from semiq._cli import main

CHAIN = [[0.25, 0.75], [0.5, 0.5]]
FAST, SLOW = sq.Exponential(rate=5), sq.Exponential(rate=2)
PLAIN = {"transitions": CHAIN, "service": [SLOW, FAST], "interarrival": SLOW, "retention": 0.5}
LAPLACE = sq.Rational([4], [4, 0, -1])
MODELS = [
    sq.AutoregressiveQueue(**PLAIN, dependence=sq.FGM(-0.5), states=["calm", "busy"]),
    sq.AutoregressiveQueue(**PLAIN, dependence=sq.Proportional([0.2, 0.4], [0.5, 0.5])),
    sq.AutoregressiveQueue(**PLAIN, dependence=sq.Interruptions([1, 2], [FAST, SLOW])),
    sq.AutoregressiveQueue(CHAIN, increment=[[LAPLACE, stats.norm(-1, 2)], FAST], retention=0.5),
    sq.AutoregressiveQueue(
        generator=[[-1, 1], [2, -2]], arrival_rate=[1, 3], service=FAST, retention=1
    ),
    sq.ShotNoiseQueue(CHAIN, SLOW, period=1, decay=0.5, up_probability=0, down=[FAST, SLOW]),
    sq.WaitDependentQueue(CHAIN, SLOW, [[FAST, SLOW], [SLOW, SLOW]], slope=0.5),
]


@pytest.mark.parametrize("model", MODELS, ids=range(len(MODELS)))
def test_saving_and_pickling_change_nothing(model, tmp_path):
    model.save(tmp_path / "model.toml")
    assert sq.load(tmp_path / "model.toml") == model
    assert pickle.loads(pickle.dumps(model)) == model


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"retention": 1, "interarrival": FAST}, "unstable.*0.32 of work.*0.2 drains"),
        ({"retention": 1, "service": SLOW}, "unstable"),
        ({"retention": 1.1}, "retention must be between 0 and 1"),
        ({"retention": None}, "retention is missing"),
        ({"interarrival": None}, "interarrival is missing"),
        ({"increment": LAPLACE}, "service does not go with increment"),
        ({"arrival_rate": 1}, "arrival_rate does not go with transitions"),
        ({"service": LAPLACE}, "non-negative"),
        ({"service": [FAST] * 3}, "3 entries"),
        ({"dependence": 0.5}, "dependence must be FGM"),
        ({"dependence": sq.Interruptions([1, 2, 3], FAST)}, "2 states"),
        ({"transitions": np.eye(2)}, "closed classes"),
    ],
)
def test_bad_models_are_refused(changes, message):
    with pytest.raises(sq.ModelError, match=message):
        sq.AutoregressiveQueue(**{**PLAIN, **changes})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sq.FGM(1.01), "between -1 and 1"),
        (lambda: sq.Proportional([0.5, 1.5], [0.5, 0.5]), "between 0 and 1"),
        (lambda: sq.Proportional([0.2, 0.4]), "a probability for each"),
        (lambda: sq.WaitDependentQueue(CHAIN, SLOW, FAST, 0), "unstable: slope is 0"),
        (lambda: sq.ShotNoiseQueue(CHAIN, SLOW, 1, 0, 0.5, SLOW, SLOW), "unstable: decay is 0"),
        (lambda: sq.AutoregressiveQueue([[1]], increment=LAPLACE, retention=1), "unstable"),
        (lambda: MODELS[4].replace(arrival_rate=0), "nobody arrives"),
        (lambda: MODELS[0].workload(0), "n must be"),
        (lambda: MODELS[0].workload(method="diretc"), "did you mean 'direct'"),
        (lambda: MODELS[0].workload(method="lattice"), "does not apply"),
        (lambda: MODELS[0].workload().lst(-1), "real part"),
        (lambda: MODELS[0].transient_transform(1, 0), "unit circle"),
        (lambda: MODELS[3].transient_transform(0.5, 0, eta=1), "use eta=0"),
        (lambda: MODELS[3].autocorrelation("service"), "give those laws"),
    ],
)
def test_bad_calls_are_refused(call, message):
    with pytest.raises(sq.ModelError, match=message):
        call()


def test_dependence_can_make_a_queue_stable():
    queue = sq.AutoregressiveQueue([[1]], SLOW, FAST, 1, sq.Proportional(0.8))
    assert queue.workload().mean() == pytest.approx(0.1)  # service rate 10, arrival rate 5


def test_correlations_of_alternating_states():
    queue = sq.AutoregressiveQueue([[0, 1], [1, 0]], [SLOW, FAST], [SLOW, FAST], 0.5)
    share = 0.15**2 / (0.5**2 + 0.2**2 - 0.35**2)
    for kind in ("service", "interarrival"):
        assert queue.autocorrelation(kind, [0, 1, 2, -3]) == pytest.approx(
            [1, -share, share, -share]
        )
    assert queue.cross_correlation([-1, 0, 1, 2]) == pytest.approx([-share, share, -share, share])


@pytest.mark.parametrize(
    ("dependence", "expected"),
    [
        (sq.FGM(0.8), 0.2),
        (sq.Proportional(0.5), 0.5 / np.sqrt(1.25)),
        (sq.Interruptions(2, SLOW), 1 / 2),  # the variances are 1/4 and 1, and the covariance 1/4
    ],
    ids=repr,
)
def test_dependence_correlates_service_with_the_next_gap(dependence, expected):
    queue = sq.AutoregressiveQueue([[1]], SLOW, SLOW, 0.5, dependence)
    assert queue.cross_correlation([0, 1, 2]) == pytest.approx([0, expected, 0], abs=1e-12)


def test_an_interrupted_poisson_process_renews():
    queue = MODELS[4].replace(arrival_rate=[0, 3])
    assert queue.autocorrelation("interarrival", [1, 2]) == pytest.approx([0, 0], abs=1e-14)


def test_a_seed_fixes_a_simulation(backend):
    first, again, other = (MODELS[2].simulate(1000, seed).mean() for seed in (1, 1, 2))
    assert first == again != other


def test_solve_command(tmp_path, capsys):
    path, picture = tmp_path / "model.toml", tmp_path / "plot.svg"
    MODELS[0].save(path)
    assert main(["solve", str(path), "--json", "--plot", str(picture)]) == 0
    printed, result = json.loads(capsys.readouterr().out), MODELS[0].workload()
    assert printed["probability_of_no_wait"] == pytest.approx(result.cdf(0))
    assert printed["states"]["busy"]["mean"] == pytest.approx(result.given("busy").mean())
    assert "given state calm" in picture.read_text()
    assert main(["solve", str(path), "--n", "3", "--initial", "2", "--start", "busy"]) == 0
    assert "customer 3" in capsys.readouterr().out
