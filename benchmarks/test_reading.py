"""Reading a log beside pandas, and its growth with the number of rows."""

import numpy as np
import pandas as pd
import pytest

import semiq as sq

STAMPS = ["clock", "unix"]


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """Gives a file of requests, and the sum of their durations in seconds."""
    folder = tmp_path_factory.mktemp("logs")

    def write(stamps, suffix, rows=1_000_000):
        rng, path = np.random.default_rng(0), folder / f"{stamps}{rows}.{suffix}"
        ms = 1_740_000_000_000 + rng.integers(200, size=rows).cumsum()
        taken = rng.exponential(3000, rows).astype(int)
        if not path.exists():
            clock = np.datetime_as_string(ms.astype("M8[ms]"), timezone="UTC")
            frame = pd.DataFrame({"ts": clock if stamps == "clock" else ms / 1e3})
            frame = frame.assign(path="/item", took=taken)
            if suffix == "csv":
                frame.to_csv(path, index=False)
            else:
                frame.to_json(path, orient="records", lines=True)
        return path, taken.sum() / 1e3

    return write


def read(benchmark, stamps, path, total):
    benchmark.group = f"a log with {stamps} stamps"
    benchmark.extra_info["reader"] = path.suffix
    options = {"start": "ts", "duration": "took", "unit": "ms"}
    log = benchmark.pedantic(sq.read_log, (path,), options, rounds=3)
    assert log.duration.sum() == pytest.approx(total)


@pytest.mark.parametrize("rows", [100_000, 1_000_000])
@pytest.mark.parametrize("stamps", STAMPS)
def test_json_lines(benchmark, written, stamps, rows):
    read(benchmark, stamps, *written(stamps, "jsonl", rows))


@pytest.mark.parametrize("stamps", STAMPS)
def test_json_lines_by_pandas(benchmark, written, stamps):
    path, total = written(stamps, "jsonl")
    benchmark.group = f"a log with {stamps} stamps"
    benchmark.extra_info["reader"] = "pandas"
    frame = benchmark.pedantic(pd.read_json, (path,), {"lines": True}, rounds=3)
    assert frame.took.sum() / 1e3 == pytest.approx(total)


@pytest.mark.parametrize("stamps", STAMPS)
def test_csv(benchmark, written, stamps):
    read(benchmark, stamps, *written(stamps, "csv"))
