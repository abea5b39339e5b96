"""Exports that are recognised by their content."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import made_exports as made
import semiq as sq


@pytest.fixture
def read(tmp_path):
    def read(*texts, **options):
        paths = [tmp_path / f"export{k}" for k in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return sq.read_log(paths, **options)

    return read


def assert_stays(log, step=0.0):
    """Stamps that are cut to a `step` make each start that much early at most."""
    origin = log.origin if log.origin.tz else log.origin.tz_localize("UTC")
    order, true = np.argsort(log.duration, kind="stable"), np.argsort(made.TAKEN_MS, kind="stable")
    assert_allclose(log.duration[order], made.TAKEN_MS[true] / 1e3, atol=1e-6)
    early = made.START_MS[true] / 1e3 - log.start[order] - (origin - made.ORIGIN).total_seconds()
    assert early.min() > -1e-5 and early.max() < step + 1e-5


def seconds(ms):
    return f"{ms / 1e3:.3f}"


INGRESS = "418 {} [web-80] [] 10.0.0.1:80, 10.0.0.2:80 0, 512 0.001, 0.002 502, 200 7f3a"
EXPORTS = {
    "jmeter": ("jmeter", 0, made.jmeter()),
    "jmeter clock": (
        "jmeter",
        0,
        made.jmeter(lambda t: made.clock(t, "%Y/%m/%d %H:%M:%S.%f")[:-3]),
    ),
    "jmeter tabs": ("jmeter", 0, made.jmeter().replace(",", "\t")),
    "jmeter without header": ("jmeter", 0, made.jmeter(header="")),
    "jmeter with parts": ("jmeter", 0, made.jmeter_with_parts()),
    "jmeter xml": ("jmeter", 0, made.jmeter_xml()),
    "k6": ("k6", 1, made.k6_csv()),
    "k6 unix_milli": ("k6", 0, made.k6_csv(str)),
    "k6 unix_nano": ("k6", 0, made.k6_csv(lambda ms: ms * 10**6)),
    "k6 rfc3339": ("k6", 0, made.k6_csv(made.clock)),
    "k6 json": ("k6", 0, made.k6_json()),
    "nginx": ("nginx", 1, made.access(seconds, True)),
    "nginx common": ("nginx", 1, made.access(seconds, True, combined=False)),
    "nginx quoted": ("nginx", 1, made.access(lambda d: f'"-" "{seconds(d)}" ""', True)),
    "nginx upstream first": ("nginx", 1, made.access(lambda d: f"0.100 {seconds(d)} .", True)),
    "nginx keys": ("nginx", 1, made.access(lambda d: f'uct="9.000" rt={seconds(d)}', True)),
    "nginx ingress": ("nginx", 1, made.access(lambda d: INGRESS.format(seconds(d)), True)),
    "nginx json": ("nginx", 0, made.nginx_json()),
    "apache": ("apache", 1, made.access(lambda d: d * 1000, False)),
    "apache common": ("apache", 1, made.access(lambda d: d * 1000, False, combined=False)),
    "apache vhost": ("apache", 1, made.access(lambda d: d * 1000, False, "a.example:80 ::1 - ann")),
    "apache pair": ("apache", 1, made.access(lambda d: f"**{d // 1000}/{d * 1000}**", False)),
    "apache both": ("apache", 1, made.access(lambda d: f"{d // 1000} {d * 1000}", False)),
    "apache time first": (
        "apache",
        1,
        made.lines(
            f"{d * 1000} {line}"
            for (_, d), line in zip(
                made.BY_END, made.access(lambda d: "", False).splitlines(), strict=True
            )
        ),
    ),
    "own unit": ("apache", 1, made.access(lambda d: f'{d * 7919 % 1000} "web" {d}ms', False)),
    "alb": ("alb", 0, made.load_balancer()),
    "classic": ("alb", 0, made.load_balancer(classic=True)),
    "iis": ("iis", 1, made.extended()),
    "cloudfront": ("iis", 1, made.extended("\t", seconds)),
    "jaeger": ("jaeger", 0, json.dumps({"data": made.jaeger_traces(), "errors": None})),
    "jaeger indented": ("jaeger", 0, json.dumps(made.jaeger_traces(), indent=2)),
    "jaeger lines": ("jaeger", 0, made.lines(map(json.dumps, made.jaeger_traces()))),
    "otlp": ("otel", 0, json.dumps(made.otlp("shop", made.STAYS, "a", ""))),
    "otlp lines": ("otel", 0, made.otlp_lines()),
    "printed spans": ("otel", 0, made.printed_spans()),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_needs_no_option(read, name):
    kind, step, text = EXPORTS[name]
    for log in (read(text), read(text.replace("\n", "\r\n").encode("utf-16"), format=kind)):
        assert log.format == kind
        assert_stays(log, step)


@pytest.mark.parametrize("name", ["jaeger", "otlp", "otlp lines", "jaeger indented"])
def test_a_document_longer_than_a_line_may_be_is_read_in_parts(read, name, monkeypatch):
    monkeypatch.setattr("semiq._basics.limits.LINE_LENGTH", 2000)
    monkeypatch.setattr("semiq._files._lines.BLOCK_BYTES", 97)
    text = EXPORTS[name][2].replace("}\n{", "} {")
    assert_stays(read(text, **{"where": "service=shop"} if name == "otlp" else {}))


def test_the_description_says_what_was_recognised(read):
    text = read(made.jmeter_with_parts()).describe()
    assert (
        "JMeter results: timeStamp is the start and elapsed the duration, in milliseconds" in text
    )
    assert "Not counted: sub-samples (120), transactions (60)" in text
    assert "60 arrivals over 96.9 seconds" in text and "mean duration is 4." in text


def test_options_override_a_format(read):
    at_end = made.jmeter().splitlines()[:1] + [f"{t + d},{d},a,,," for t, d in made.BY_END]
    assert_stays(read(made.lines(at_end), end="timeStamp"))
    assert_allclose(read(made.jmeter(), unit="us").duration.sum(), made.TAKEN_MS.sum() / 1e6)
    for where in ("label=vis*", "label=home*", "label!=login"):
        assert_stays(read(made.jmeter_with_parts(), where=where))
    assert_allclose(read(made.jmeter_with_parts(), where="label=home-1").duration, [0.009] * 60)
    plain = {"start": "timeStamp", "duration": "elapsed", "unit": "ms", "format": "table"}
    assert len(read(made.jmeter_with_parts(), **plain)) == 240
    whole = read(made.k6_csv(), where="metric_name=iteration_duration")
    assert whole.duration.sum() == pytest.approx(made.TAKEN_MS.sum() / 1e3 + 0.12)
    assert_stays(read(made.k6_csv(), where=["method=GET", "metric_name!=x"]), 1)
    assert_stays(read(made.access(seconds, False), format="apache"), 1)
    assert_stays(read(made.access(lambda d: f"{d + 7} {d}", False), duration=11, unit="ms"), 1)


@pytest.mark.parametrize("text", [EXPORTS["jaeger"][2], made.otlp_lines()], ids=["jaeger", "otlp"])
def test_spans_count_where_their_parent_does_not(read, text):
    assert_allclose(read(text, where="service=store").duration, np.full(60, 0.1), atol=1e-6)
    assert_stays(read(text, text))
    with pytest.raises(sq.ModelError, match="no row has service!=shop"):
        read(text, where="service!=shop")


def test_a_dropped_span_takes_its_parts_and_a_kept_one_covers_all_below_it(read):
    traces = made.jaeger_traces()
    for k, trace in enumerate(traces):
        trace["spans"][0]["processID"] = "p1"  # the store calls the shop back
        trace["spans"][1]["operationName"] = "health" if k % 3 == 0 else "buy"
    assert_stays(read(json.dumps(traces), where="service=shop"))
    kept = read(json.dumps(traces), where="operationName!=health")
    assert_allclose(kept.duration * 1e3, np.delete(made.TAKEN_MS, slice(None, None, 3)))


def test_jmeters_transactions_count_where_their_requests_have_no_rows(read):
    header, *rows = made.jmeter().splitlines()
    summed = (row.replace("OK", "Number of samples in transaction : 3") for row in rows[6:])
    assert_stays(read(made.lines(header, rows[:6], summed)))
    apart = (
        f"{t},{d},item{['', '-0', '-1'][k % 3]},200,OK,{k}" for k, (t, d) in enumerate(made.STAYS)
    )
    assert_stays(read(made.lines(header, apart)))


@pytest.mark.parametrize("numbers", [made.TAKEN_MS // 5, range(5000, 5060)], ids=["ms", "counter"])
def test_a_number_that_may_be_no_microseconds_is_told(read, numbers):
    lines = made.access(lambda d: "", False).splitlines()
    text = made.lines(f"{line} {number}" for line, number in zip(lines, numbers, strict=True))
    with pytest.warns(sq.LogWarning, match=r"microseconds of %D.*--unit"):
        read(text)
    assert read(text, unit="us").warnings == ()


def test_the_utc_of_iis_goes_onto_the_local_clock(read):
    log = read(made.extended(), timezone="Asia/Tokyo")
    assert_stays(log, 1)
    assert "2025-03-03 16:59:59" in repr(log) or "2025-03-03 17:00:00" in repr(log)


def test_stamps_of_the_wrong_end_are_told_by_the_order_of_the_rows(read):
    with pytest.warns(sq.LogWarning, match=r"order of the rows suggests the start.*--start"):
        read(made.access(seconds, False))


JOBS = [
    line.split(",")
    for line in [
        "7_100,a|b,gpu,2025-03-03T08:00:00,2025-03-05T09:00:00,2-01:00:00,COMPLETED",
        "7_100.batch,batch,,2025-03-03T08:00:00,2025-03-05T09:00:00,2-01:00:00,COMPLETED",
        "7_100.0,run,,2025-03-03T08:00:01,2025-03-05T09:00:00,2-00:59:59,COMPLETED",
        "7_101,my job,gpu,2025-03-03T08:00:00,2025-03-03T08:12:30,12:30,CANCELLED by 5",
        "8,sim,cpu,None,2025-03-04T08:00:00,00:00:00,CANCELLED by 5",
        "9,sim,cpu,2025-03-05T08:00:00,Unknown,03:00:00,RUNNING",
        "9.extern,extern,,2025-03-05T08:00:00,Unknown,03:00:00,RUNNING",
        "10_[1-9],sim,cpu,Unknown,Unknown,00:00:00,PENDING",
    ]
]
FIELDS = ("JobID", "JobName", "Partition", "Start", "End", "Elapsed", "State")


def parsable(jobs=JOBS, end="", without=None):
    rows = ([cell for k, cell in enumerate(row) if FIELDS[k] != without] for row in [FIELDS, *jobs])
    return made.lines("|".join(row) + end for row in rows)


def fixed_width(id_width):
    widths = (id_width, 10, 10, 19, 19, 10, 10)

    def line(row):
        cut = [c if len(c) <= w else c[: w - 1] + "+" for c, w in zip(row, widths, strict=True)]
        return " ".join([cut[0].ljust(id_width), *map(str.rjust, cut[1:], widths[1:])]) + " "

    return made.lines(map(line, [FIELDS, ["-" * w for w in widths], *JOBS]))


@pytest.mark.parametrize(
    "text",
    [
        parsable(),
        parsable(end="|").replace("my job", '"my job'),
        parsable(without="End"),
        parsable(without="JobID"),
        parsable(without="Partition").replace("|", ","),
        fixed_width(12),
        fixed_width(5),
    ],
    ids=["parsable2", "parsable", "no end", "no id", "commas", "fixed", "cut ids"],
)
def test_sacct_counts_each_job_that_ran_once(read, text):
    for log in (read(text), read(text, start="Start", duration="Elapsed")):
        assert (log.format, log.origin) == ("sacct", pd.Timestamp("2025-03-03 08:00"))
        assert_array_equal([log.start, log.duration], [[0, 0, 172800], [176400, 750, np.nan]])
        assert log.now == 172800 + 3 * 3600
        assert "job steps (3), jobs that have not run (2)" in log.describe()


def test_sacct_counts_steps_only_where_they_alone_are_asked_for(read):
    assert read(parsable(), where="JobID=7_100*").duration.tolist() == [176400]
    assert read(parsable(), where="JobID=*.0").duration.tolist() == [176399]
    assert len(read(parsable(), where="JobID!=7_100")) == 2
    assert read(parsable(), start="Start", end="End", where="Partition=gpu").now is None


def test_a_job_in_two_exports_counts_once_and_as_it_ended(read):
    ended = ("9", "sim", "cpu", "2025-03-05T08:00:00", "2025-03-05T13:00:00", "05:00:00", "TIMEOUT")
    log = read(parsable(), parsable([JOBS[0], ended]))
    assert_array_equal(log.duration, [176400, 750, 18000])
    assert log.now is None


@pytest.mark.parametrize(
    "text, start, duration",
    [
        ("JobID,Start,Elapsed\n1.0,0,2\n1.5,1,4\n", "Start", "Elapsed"),
        ("JobID|Start|Elapsed\netl.load|0|2\netl.save|1|4\n", "Start", "Elapsed"),
        ("JobID|Start|Elapsed\n7|0|2\n7|0|4\n", "Start", "Elapsed"),
        ("timeStamp,elapsed\n2025-03-03,2\n2025-03-04,4\n", "timeStamp", "elapsed"),
        ("#Fields: a,b\na,b\n0,2\n1,4\n", "a", "b"),
        ('{"version": 1}\na,b\n0,2\n1,4\n', "a", "b"),
    ],
)
def test_a_table_that_only_resembles_a_format_keeps_its_rows_and_units(read, text, start, duration):
    assert read(text, start=start, duration=duration).duration.tolist() == [2, 4]


@pytest.mark.parametrize(
    "text, options, message",
    [
        ("a,b\n1,2\n", {}, r"--start, --end, --duration\). Its columns are a, b"),
        ("a,b\n1,2\n", {"format": "nginx"}, "does not look like an nginx"),
        ("a,b\n1,2\n", {"format": "sacct"}, "does not look like Slurm"),
        ("a,b\n1,2\n", {"format": "jmeter"}, "no column 'timeStamp'"),
        ("a,b\n1,2\n", {"format": "jaeger"}, "does not look like Jaeger"),
        ("a,b\n1,2\n", {"format": "k7"}, "format cannot be"),
        (made.access(lambda d: "", True), {}, r"\$request_time"),
        (made.access(lambda d: f"{d + 7} {d}", True), {}, r"--duration.*column 10, column 11"),
        (made.access(lambda d: d // 1000, False), {}, r"%T.*--unit"),
        (
            made.access(seconds, True) + "192.0.2.1 - - [03/M",
            {},
            "line 61: is not a line of an nginx",
        ),
        (made.access(lambda d: f'"{d / 2500:.2f}"', True), {}, r"\$request_time"),
        (
            made.access(seconds, True) * 2 + made.access(lambda d: f"5 {seconds(d)}", True),
            {},
            "line 121",
        ),
        (made.extended() + "5 200\n", {}, "line 64: does not have the fields"),
        ("#Fields: date time c-ip\n2025-03-03 08:00:00 ::1\n", {}, "time-taken"),
        ("JobID|JobName|State\n1|a|FAILED\n", {}, "--format=JobID,Start"),
        (parsable(JOBS[-1:]), {}, "only jobs that have not run"),
        (made.k6_csv().replace("http_req_d", "grpc_req_d"), {}, "holds 'http_reqs', 'grpc_req"),
        (EXPORTS["jaeger"][2][:-40], {}, "line 1 is not valid JSON"),
        (made.jmeter_xml().replace("</httpSample>", "", 1), {}, "not valid XML"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_clear_errors(read, text, options, message):
    with pytest.raises(sq.ModelError, match=message):
        read(text, **options)


def test_files_of_two_formats_are_refused(read):
    with pytest.raises(sq.ModelError, match=r"export1: it is an Apache.*unlike the files before"):
        read(EXPORTS["nginx"][2], EXPORTS["apache"][2])


@pytest.mark.parametrize("name", EXPORTS)
def test_a_damaged_export_is_read_or_refused_in_words(read, name):
    rng, text = np.random.default_rng(0), EXPORTS[name][2]
    for _ in range(8):
        first = rng.integers(len(text) if rng.random() < 0.5 else 300)
        filler = rng.choice(["", '"', "\n", "-", "null", "[]", "1e999", "."])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sq.LogWarning)
            try:
                log = read(
                    text[:first] + filler + text[first + rng.integers(30) :], skip_bad_rows=True
                )
            except sq.ModelError:
                continue
        assert np.isfinite(log.start).all() and not (log.duration < 0).any()
