"""One set of stays, as each tool would write it, by code that shares nothing with the package."""

import datetime as dt
import json

import numpy as np

ORIGIN = dt.datetime(2025, 3, 3, 8, tzinfo=dt.timezone.utc)
_rng = np.random.default_rng(0)
START_MS = np.append(0, _rng.integers(300, 3000, 59).cumsum())
TAKEN_MS = _rng.integers(200, 9000, 60)
EPOCH_MS = int(ORIGIN.timestamp()) * 1000 + START_MS
STAYS = list(zip(EPOCH_MS.tolist(), TAKEN_MS.tolist(), strict=True))
BY_END = sorted(STAYS, key=sum)  # the order in which a server writes them
AGENT = r'"Mozilla/5.0 (X11; Linux) \"quoted\" [a] b=c"'


def clock(ms, pattern="%Y-%m-%dT%H:%M:%S.%fZ"):
    return (dt.datetime(1970, 1, 1) + dt.timedelta(milliseconds=ms)).strftime(pattern)


def lines(*parts):
    return "".join(
        f"{line}\n" for part in parts for line in ([part] if type(part) is str else part)
    )


def jmeter(stamp=str, header="timeStamp,elapsed,label,responseCode,responseMessage,threadName"):
    rows = (f"{stamp(t)},{d},home,200,OK,pool 1-1" + ",text,true" * (not header) for t, d in BY_END)
    return lines([header] * bool(header), rows)


def jmeter_with_parts():
    rows = []
    for t, d in BY_END:
        rows += [
            f"{t},{d},home,200,OK,1-1",
            f"{t},9,home-0,302,Found,1-1",
            f"{t},9,home-1,200,OK,1-1",
        ]
        rows.append(f'{t},{d},visit,200,"Number of samples in transaction : 1, failing : 0",1-1')
    return lines(jmeter().splitlines()[0], rows)


def jmeter_xml():
    inner = '<httpSample t="5" ts="1" lb="part"/><responseData>&#x1b;</responseData>'
    rows = (f'<httpSample t="{d}" ts="{t}" lb="home">{inner}</httpSample>' for t, d in BY_END)
    return lines('<?xml version="1.0"?>', '<testResults version="1.2">', rows, "</testResults>")


def k6_csv(stamp=lambda ms: ms // 1000):
    metrics = ("http_reqs", "http_req_duration", "http_req_waiting", "iteration_duration")
    rows = (
        f"{m},{stamp(t + d)},{d + k - 1:f},GET," for t, d in BY_END for k, m in enumerate(metrics)
    )
    return lines("metric_name,timestamp,metric_value,method,extra_tags", rows)


def k6_json():
    records = [{"type": "Metric", "metric": "http_req_duration", "data": {"type": "trend"}}]
    for t, d in BY_END:
        for metric, value in (("http_reqs", 1), ("http_req_duration", d)):
            data = {
                "time": clock(t + d + 3_600_000)[:-1] + "123+01:00",
                "value": value,
                "tags": None,
            }
            records.append({"metric": metric, "type": "Point", "data": data})
    return lines(map(json.dumps, records))


def access(tail, at_end, before="192.0.2.1 - -", combined=True):
    """`tail` makes the last fields from a duration in milliseconds."""
    stamps = (clock(t + d * at_end, "%d/%b/%Y:%H:%M:%S +0000") for t, d in BY_END)
    more = f' "-" {AGENT}' * combined
    return lines(
        f'{before} [{stamp}] "GET /item?a=1 HTTP/1.1" 200 512{more} {tail(d)}'.strip()
        for stamp, (_, d) in zip(stamps, BY_END, strict=True)
    )


def nginx_json():
    return lines(
        json.dumps({"msec": f"{(t + d) / 1e3:.3f}", "request_time": f"{d / 1e3:.3f}"})
        for t, d in BY_END
    )


def load_balancer(classic=False):
    rows = []
    for k, (t, d) in enumerate(BY_END):
        parts = "-1 -1 -1" if k == 5 and not classic else f"0.001 {d / 1e3 - 0.003:.3f} 0.002"
        middle = (
            f'app/a/1 192.0.2.1:80 10.0.0.1:80 {parts} 200 200 3 9 "GET / HTTP/1.1" {AGENT} - -'
        )
        later = f'arn "Root=1" "-" "-" 0 {clock(t)} "forward" "-" "-" "10.0.0.1:80" "200" "-" "-"'
        rows.append(f"{clock(t)} {middle}" if classic else f"h2 {clock(t + d)} {middle} {later}")
    return lines(rows)


def extended(separator=" ", taken=str):
    """The server restarts half way, with other fields."""
    rows = [[*clock(t + d, "%Y-%m-%d %H:%M:%S").split(), "GET", taken(d)] for t, d in BY_END]
    first = [
        "#Version: 1.0",
        "#Fields: date time cs-method time-taken",
        *map(separator.join, rows[:30]),
    ]
    later = (separator.join([row[3], "200", *row[:2]]) for row in rows[30:])
    return lines(first, "#Fields: time-taken sc-status date time", later)


def jaeger_traces():
    def span(name, t, d, process, parent=None):
        references = [{"refType": "CHILD_OF", "spanID": parent}] if parent else []
        times = {"startTime": t * 1000, "duration": d * 1000}
        return {"spanID": name, "references": references, "processID": process, **times}

    return [
        {
            "traceID": str(k),
            "spans": [
                span("c", t, 50, "p2", "b"),
                span("a", t, d, "p1"),
                span("b", t, 100, "p2", "a"),
            ],
            "processes": {"p1": {"serviceName": "shop"}, "p2": {"serviceName": "store"}},
        }
        for k, (t, d) in enumerate(STAYS)
    ]


def otlp(service, stays, name, parent):
    spans = [
        {
            "traceId": f"{k:032x}",
            "spanId": name,
            "parentSpanId": parent,
            "kind": 2,
            "startTimeUnixNano": str(t * 10**6),
            "endTimeUnixNano": str((t + d) * 10**6),
        }
        for k, (t, d) in enumerate(stays)
    ]
    resource = {"attributes": [{"key": "service.name", "value": {"stringValue": service}}]}
    return {"resourceSpans": [{"resource": resource, "scopeSpans": [{"spans": spans}]}]}


def otlp_lines():
    """The inner spans come first, and the outer ones have a caller that is not exported."""
    inner = otlp("store", [(t, 100) for t, _ in STAYS], "b", "a")
    return lines(map(json.dumps, [inner, otlp("shop", STAYS, "a", "far")]))


def printed_spans():
    return lines(
        json.dumps(
            {
                "name": "get",
                "context": {"trace_id": str(k), "span_id": name},
                "parent_id": parent,
                "start_time": clock(t),
                "end_time": clock(t + taken),
            },
            indent=4,
        )
        for k, (t, d) in enumerate(STAYS)
        for name, parent, taken in (("b", "a", 100), ("a", None, d))
    )
