"""The number not yet reported, on made-up claims whose later reports are known."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import semiq as sq
from made_claims import book, clock, dates, firsts, gamma_delays, on_weekdays
from semiq.logs.predicting.nowcasting._cycle import rhythm_of

DAYS = np.arange(600)
STEADY = book(np.full(400, 30))
OPEN_DAYS = np.array([1.4] * 5 + [0] * 2)


def drifting(rng, occurred):
    return gamma_delays(rng, occurred) * (1.5 - occurred / 600)


def noisy(rng, occurred):
    return gamma_delays(rng, occurred) * rng.lognormal(0, 0.3, 600)[occurred.astype(int)]


def assert_near(law, truth):
    low, high = law.interval(0.998)
    assert low <= truth <= high
    assert law.std() < 0.2 * truth


BOOKS = {
    "steady": (np.full(600, 10), gamma_delays),
    "rare": (np.full(600, 0.7), gamma_delays),
    "regimes": (np.where(DAYS // 45 % 2, 25, 6), gamma_delays),
    "waves, on weekdays": (40 * np.exp(1.5 * np.sin(DAYS / 25)), on_weekdays),
    "delays that drift": (np.full(600, 30), drifting),
    "noisy reports": (np.full(600, 30), noisy),
}


@pytest.mark.slow_on_numpy
@pytest.mark.parametrize("name", BOOKS)
@pytest.mark.filterwarnings("ignore::semiq.LogWarning")
def test_intervals_hold_and_are_nearer_than_chain_ladder(backend, name):
    claims, rows = book(*BOOKS[name]), []
    for end in range(250, 600, 15):
        found = sq.nowcast(claims.log(end, now=end - 1))
        law, truth = found.unreported(tol=1e-4), claims.pending(end).sum()
        rows.append([truth, law.mean(), np.nansum(found._chain_ladder), *law.interval(0.9)])
    truth, mean, by_ladder, low, high = np.transpose(rows)
    assert "drift_filter" in backend.ran
    assert np.mean((low <= truth) & (truth <= high)) >= (
        0.7 if "drift" in name else 0.8
    )  # it is followed late
    assert mean.sum() == pytest.approx(truth.sum(), rel=0.12)
    assert np.abs(mean - truth).mean() < np.abs(by_ladder - truth).mean()


def test_a_steady_flow_gives_about_littles_law(backend):
    found = sq.nowcast(STEADY.log(400))
    law = found.unreported()
    assert law.mean() == pytest.approx(30 * 6, rel=0.05)
    assert 30 * 6 < law.var() < 3 * 30 * 6
    counts = np.arange(600)
    assert law.pmf(counts) @ counts == pytest.approx(law.mean())
    assert law.pmf(counts) @ (counts - law.mean()) ** 2 == pytest.approx(law.var(), rel=1e-5)
    assert (found.now, found.period, found.warnings) == (399, 1, ())


def test_growth_hides_long_delays_that_the_delay_law_restores(backend):
    log = (claims := book(3 * np.exp(0.1 * DAYS[:65]))).log(65)
    found = sq.nowcast(log)
    assert log.duration.mean() < 4.5
    assert found.delay.mean() == pytest.approx(6, rel=0.08)
    assert_near(found.unreported(), claims.pending(65).sum())


def test_nothing_after_now_is_looked_at():
    later = STEADY.reported >= 300
    changed = STEADY._replace(reported=STEADY.reported + 40 * later, amounts=STEADY.amounts + later)
    logs = STEADY.log(300), STEADY.log(400).until(299), changed.log(500).until(299)
    first, *others = map(sq.nowcast, logs)
    for other in others:
        assert other.to_frame().equals(first.to_frame())
        assert other.reserve().stats() == first.reserve().stats()


def test_the_table_holds_the_laws_by_period_and_chain_ladder():
    counts = [[50, 30, 20], [60, 36, 24], [40, 24, 16], [70, 42], [30]]
    cells = [
        (year, lag)
        for year, row in enumerate(counts)
        for lag, n in enumerate(row)
        for _ in range(n)
    ]
    found = sq.nowcast(sq.EventLog(*np.transpose(cells)))
    table = found.to_frame(0.8)
    assert table.reported.tolist() == [100, 120, 80, 112, 30]
    assert table.chain_ladder.tolist() == pytest.approx([100, 120, 80, 140, 60])
    assert table.unreported.sum() == pytest.approx(found.unreported().mean())
    last = found.unreported(since=4)
    assert table.expected[4] == pytest.approx(30 + last.mean())
    assert (table.low[4] - 30, table.high[4] - 30) == last.interval(0.8)


@pytest.mark.parametrize("stamp", [dates, clock])
def test_a_date_or_a_month_stands_for_all_of_it(stamp):
    found = sq.nowcast(STEADY.log(400, stamp))  # up to 4 February 2019

    def mean(*span):
        return found.unreported(*span).mean()

    assert mean(None, "2019-01-31") + mean("2019-02-01") == pytest.approx(mean(), rel=1e-4)
    assert mean("2019-02-02", "2019-02-02") == pytest.approx(30 * 0.75, rel=0.15)
    january = mean("2019-01-01", "2019-01-31")
    for month in ("2019-01", pd.Period("2019-01"), np.datetime64("2019-01")):
        assert mean(month, month) == january
    assert mean("2019Q1") == mean("2019", "2019") == mean(pd.Timestamp("2019-01-01"))
    for span, words in [
        ([2019], "as text"),
        (["2019-03-01"], "after now"),
        (["2019-02-02", "2019-01-02"], "swap"),
        (["soon"], "since must be"),
    ]:
        with pytest.raises(sq.ModelError, match=words):
            mean(*span)


def in_zone(zone, first):
    def stamp(days):
        wall = pd.Timestamp(first) + pd.to_timedelta(np.floor(days), unit="D")
        return wall.tz_localize(zone, nonexistent="shift_forward")

    return stamp


STAMPS = {
    "dates": dates,
    "seconds": lambda days: 1.5e9 + np.floor(days) * 86_400,
    "rounded years": lambda days: np.round(2018 + np.floor(days) / 365.25, 4),
    "a change of clocks": in_zone("Europe/Paris", "2018-02-27"),
    "a skipped midnight": in_zone("America/Sao_Paulo", "2017-10-01"),
    "local dates in UTC": lambda days: in_zone("Europe/Paris", "2018-02-27")(days).tz_convert(
        "UTC"
    ),
}


@pytest.mark.parametrize("stamps", STAMPS)
def test_the_way_that_days_are_stamped_plays_no_part(stamps):
    plain, found = (sq.nowcast(STEADY.log(400, stamp)) for stamp in (np.floor, STAMPS[stamps]))
    assert found.unreported().stats() == pytest.approx(plain.unreported().stats())


@pytest.mark.parametrize(
    ("span", "of_reports", "end"),
    [("Y", "D", 3100), ("M", "D", 3044), ("W", "D", 3020), ("Y", "Q", 3103)],
)
def test_a_period_that_is_not_over_counts_as_far_as_it_has_gone(span, of_reports, end):
    claims = book(np.full(end, 5), lambda rng, occurred: rng.exponential(60, len(occurred)))
    found = sq.nowcast(claims.log(end, firsts(span), firsts(of_reports)))
    assert found.unreported().mean() == pytest.approx(5 * 60, rel=0.15)
    assert found._chain_ladder.sum() == pytest.approx(5 * 60, rel=0.3)


def test_times_of_day_count_only_if_the_reports_have_them():
    daily = sq.nowcast(STEADY.log(400, dates)).unreported().mean()
    with pytest.warns(sq.LogWarning, match="no time of day"):
        logs = [STEADY.log(400, clock, dates, now=now) for now in (None, "2019-02-04")]
    assert [sq.nowcast(log).unreported().mean() for log in logs] == pytest.approx([daily] * 2)
    at_noon = sq.nowcast(STEADY.log(399.5, dates, clock))
    assert at_noon.unreported().mean() == pytest.approx(30 * 6, rel=0.05)


@pytest.mark.parametrize("end", [1097, 1112])
def test_reports_in_monthly_batches(end):
    claims = book(np.full(end, 10))
    batches = (clock(claims.reported).to_period("M") + 1).to_timestamp() - clock(0)
    claims = claims._replace(reported=batches.days.to_numpy())
    found = sq.nowcast(claims.log(end, dates, now=clock(end - 1)))
    assert_near(found.unreported(), claims.pending(end).sum())
    last = found.to_frame().iloc[-1]
    assert last.reported == np.sum((dates(claims.occurred) >= last.name) & (claims.reported < end))


@pytest.mark.parametrize(("least", "rest"), [(180, 20), (90, 5), (30, 0), (0, 0)])
def test_a_least_delay(least, rest):
    claims = book(np.full(1200, 10), lambda rng, days: least + rng.exponential(rest, len(days)))
    mean = sq.nowcast(claims.log(1200)).unreported().mean()
    assert mean == pytest.approx(10 * (least + rest), rel=0.08, abs=0.1)


@pytest.mark.parametrize(
    ("rates", "length"),
    [
        (np.full(600, 10), 1),
        (np.exp(DAYS[:100] / 11), 1),
        (10 + 500 * (DAYS % 53 == 0), 1),
        (100 * np.exp(2 * np.sin(DAYS / 26)), 1),
        (10 * OPEN_DAYS[DAYS[:30] % 7], 7),
        (100 * np.exp(2 * np.sin(DAYS / 26)) * OPEN_DAYS[DAYS % 7], 7),
        (10 * np.exp(np.sin(DAYS * np.pi / 12)), 24),
        (10 * np.exp(np.sin(DAYS * np.pi / 12)) * OPEN_DAYS[DAYS // 24 % 7], 168),
    ],
)
def test_a_cycle_is_told_from_growth_storms_and_waves(rates, length):
    counts = np.random.default_rng(0).poisson(rates)
    assert len(rhythm_of(counts, np.ones(len(counts)), [5, 7, 24, 168]).factors) == length


def test_a_weekend_holds_reports_up_and_is_no_silence():
    claims = book(np.full(210, 100), on_weekdays)
    for end in (208, 210):  # Friday and Sunday night
        found = sq.nowcast(claims.log(end, dates, now=clock(end - 1)))
        assert found.unreported().mean() == pytest.approx(claims.pending(end).sum(), rel=0.08)


def mistyped():
    log = STEADY.log(400)
    return sq.EventLog(log.start, log.duration + 365 * (np.arange(len(log)) == len(log) - 1))


def reported_lately():
    log = book(np.full(3000, 5), lambda rng, days: rng.lognormal(4, 1.5, len(days))).log(3000)
    is_kept = log.start + log.duration > 2000
    return sq.EventLog(log.start[is_kept], log.duration[is_kept])


def quicker():
    def delays(rng, days):
        return rng.exponential(np.where(days > 540, 8, 20))

    return book(np.full(600, 20), delays).log(600)


DOUBTS = {
    "too short to show the delays": lambda: STEADY.log(15),
    "from only 5. reports": lambda: book(np.full(600, 0.09)).log(600),
    "no report came in the 3 units": lambda: STEADY.log(400, now=402),
    "only 1 report came in the 365": mistyped,
    "give the earlier reports too": reported_lately,
    "lately changed": quicker,
    "duration is seconds": lambda: sq.EventLog(dates(STEADY.occurred), STEADY.log(900).duration),
}


@pytest.mark.parametrize("words", DOUBTS)
def test_warnings(words):
    with pytest.warns(sq.LogWarning, match=words) as caught:
        found = sq.nowcast(DOUBTS[words]())
    assert list(found.warnings) == [str(own.message) for own in caught]


@pytest.mark.parametrize(
    ("log", "words"),
    [
        (sq.EventLog([1, 2, 3], [0, 1, 0]), "too short to show the delays: it has 3 reports"),
        (sq.EventLog([1, 2] * 20, [1, 0] * 20), "too short to show the delays: its reports span"),
        (STEADY.log(60, lambda x: 201_801 + x // 12 * 100 + x % 12 // 1), "look like dates"),
        ("claims.csv", "must be an EventLog"),
    ],
)
def test_errors(log, words):
    with pytest.raises(sq.ModelError, match=words):
        sq.nowcast(log)


def test_a_nowcast_pickles_and_plots():
    found = sq.nowcast(STEADY.log(400, dates))
    law = found.unreported()
    assert pickle.loads(pickle.dumps(found)).unreported().cdf(180) == law.cdf(180)
    assert pickle.loads(pickle.dumps(law)).ppf(0.9) == law.ppf(0.9)
    ax = found.plot(Figure().subplots())
    expected, _ = ax.lines
    rows = len(expected.get_ydata())
    assert expected.get_ydata() == pytest.approx(found.to_frame().expected[-rows:].to_numpy())
