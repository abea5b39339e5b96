"""The amount not yet reported, and the column that it comes from."""

import math

import numpy as np
import pandas as pd
import pytest

import semiq as sq
from made_claims import book, dates

CLAIMS = book(np.full(1200, 6), lambda rng, occurred: rng.exponential(30, len(occurred)))
DELAYS = CLAIMS.reported - CLAIMS.occurred


def nowcast(amounts=CLAIMS.amounts, stamp=np.floor):
    return sq.nowcast(CLAIMS._replace(amounts=amounts).log(1200, stamp))


def test_equal_amounts_give_the_law_of_the_number(backend):
    found, counts = nowcast(np.full(len(DELAYS), 99.9)), np.arange(120, 260)
    assert found.reserve(tol=1e-8).cdf(99.9 * counts) == pytest.approx(
        found.unreported().cdf(counts), abs=1e-8
    )
    assert found.reserve(since=1190).mean() == pytest.approx(99.9 * found.unreported(1190).mean())
    assert "drift_filter" in backend.ran


@pytest.mark.parametrize("since", [None, 1199])
def test_the_law_beside_a_simulation_of_its_parts(backend, since):
    law, rng = nowcast().reserve(since=since), np.random.default_rng(0)
    number, worth = law._solution._number, law._solution._worth
    level = rng.choice(len(number.first), 5000, p=number.first)
    means, scales = number.means[0, level], number.scales[level]
    counts = rng.poisson(rng.gamma(means / scales, scales))
    sums = np.bincount(np.arange(5000).repeat(counts), worth.rvs(counts.sum(), rng), 5000)
    levels = np.array([0.1, 0.5, 0.9, 0.99])
    errors = np.sqrt(levels * (1 - levels) / 5000)
    assert (np.abs(law.cdf(np.quantile(sums, levels)) - levels) < 4 * errors).all()
    assert law.tvar(0.9) == pytest.approx(np.sort(sums)[-500:].mean(), rel=0.05)
    assert law.error <= 1e-6
    assert law.expect(lambda x: x.clip(max=1e7) ** 2) == pytest.approx(law.moment(2), rel=1e-3)
    assert law.lst(1e-5) == pytest.approx(np.exp(-1e-5 * sums).mean(), rel=0.01)


@pytest.mark.parametrize(
    ("factors", "mean"),
    [
        (1, 1),
        (1 + DELAYS / 30, 3),  # the delays of those awaited are twice as long
        (np.exp(CLAIMS.reported / 1200), math.e),
        (np.arange(len(DELAYS)) % 4 == 0, 0.25),
    ],
    ids=["alike", "late ones larger", "inflation", "mostly 0"],
)
def test_the_size_of_those_to_come(factors, mean):
    found = nowcast(CLAIMS.amounts * factors)
    each = found.reserve().mean() / found.unreported().mean()
    assert each == pytest.approx(mean * math.exp(6.5), rel=0.08)


@pytest.mark.parametrize("discount", [0.9, -0.5])
def test_a_discount_is_by_the_year_from_the_report_back_to_now(discount):
    amounts = np.full(len(DELAYS), 100.0)
    by_clock, by_day = nowcast(amounts, dates), nowcast(amounts)
    share = by_clock.reserve(discount).mean() / by_clock.reserve().mean()
    assert 1 / share - 1 == pytest.approx(discount * 30.5 / 365.25, rel=0.1)
    assert by_day.reserve(discount / 365.25).ppf(0.9) == pytest.approx(
        by_clock.reserve(discount).ppf(0.9)
    )


def test_the_unit_of_money_plays_no_part():
    small, large = (nowcast(CLAIMS.amounts * unit).reserve().ppf(0.995) for unit in (1e-3, 1e6))
    assert large == pytest.approx(1e9 * small, rel=1e-3)
    assert nowcast(0 * DELAYS).reserve().ppf(0.995) == 0


def test_blank_amounts_are_counted_and_warned_of():
    found = nowcast(np.where(np.arange(len(DELAYS)) % 3, CLAIMS.amounts, np.nan))
    with pytest.warns(sq.LogWarning, match="amounts are blank"):
        assert found.reserve().mean() == pytest.approx(nowcast().reserve().mean(), rel=0.05)


@pytest.mark.parametrize(
    ("amounts", "discount", "words"),
    [
        (np.random.default_rng(0).pareto(0.7, len(DELAYS)), 0, "would be infinite"),
        (CLAIMS.amounts * (CLAIMS.reported < 1140), 0, "not settled yet"),
        (CLAIMS.amounts, 0.03, "check its unit"),
    ],
)
def test_warnings(amounts, discount, words):
    with pytest.warns(sq.LogWarning, match=words):
        nowcast(amounts).reserve(discount)


@pytest.mark.filterwarnings("ignore:.*check its unit")
def test_a_reserve_that_is_infinite_or_has_no_amounts():
    with pytest.warns(sq.LogWarning, match="variance is infinite"):
        nowcast().reserve(-0.025)
    log = CLAIMS.log(1200)
    for found, discount, words in [
        (nowcast(), -0.05, "reserve is infinite"),
        (nowcast(), math.nan, "discount"),
        (nowcast(np.nan * DELAYS), 0, "every amount is blank"),
        (sq.nowcast(sq.EventLog(log.start, log.duration)), 0, "needs the amounts"),
    ]:
        with pytest.raises(sq.ModelError, match=words):
            found.reserve(discount)


def read(tmp_path, *rows, **options):
    (path := tmp_path / "claims.csv").write_text("\n".join(["loss,told,paid", *rows]), "utf-8")
    return sq.read_log(path, "loss", end="told", amount="paid", **options)


def test_amounts_keep_to_their_rows_however_they_are_written(tmp_path):
    cells = ['"$1,250.50"', "", "$ -", "7"]
    log = read(tmp_path, *(f"2024-01-0{4 - k},2024-01-09,{cell}" for k, cell in enumerate(cells)))
    np.testing.assert_array_equal(log.amount, [7, 0, np.nan, 1250.5])
    assert log.until("2024-01-02").amount.tolist() == [7, 0]


@pytest.mark.parametrize("kind", ["xlsx", "parquet", "frame"])
def test_amounts_from_other_tables(tmp_path, kind):
    table = pd.DataFrame(
        {"loss": dates([3, 1, 2]), "told": dates([4, 5, 6]), "paid": [1.125, None, 3]}
    )
    if kind != "frame":
        path = tmp_path / f"claims.{kind}"
        (table.to_excel if kind == "xlsx" else table.to_parquet)(path, index=False)
    log = sq.read_log(table if kind == "frame" else path, "loss", end="told", amount="paid")
    np.testing.assert_array_equal(log.amount, [np.nan, 3, 1.125])


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("2024-01-05,2024-01-04,1", "line 3: told is before loss"),
        ("2024-01-05,2024-01-06,-1", "line 3: paid is negative"),
        ("2024-01-05,2024-01-06,open", "line 3: paid 'open' is not"),
        ("2024-01-05,2024-01-06,€5", "several currencies"),
        ("2024-01-05,2024-01-06,1.250", "line 3: .* thousands or decimals"),
    ],
)
def test_bad_rows(tmp_path, row, words):
    with pytest.raises(sq.ModelError, match=words):
        read(tmp_path, "2024-01-01,2024-01-02,$5", row)


def test_months_quarters_and_skipped_midnights_are_dates(tmp_path):
    for first, second in [("2024-01", "2024-04"), ("2024Q1", "2024-Q2")]:
        assert read(tmp_path, f"{first},{second},1").duration == [91 * 86_400]
    assert read(tmp_path, "202401,202404,1", time_format="%Y%m").warnings == ()
    log = read(tmp_path, "2018-11-03,2018-11-04,1", timezone="America/Sao_Paulo")
    assert log.duration == [86_400]
