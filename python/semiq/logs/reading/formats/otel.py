"""OpenTelemetry's spans, as OTLP's JSON with Unix nanoseconds or from the console exporter."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from semiq.logs.reading._sources import Source
from semiq.logs.reading.formats._traces import Traces, member, objects

_KINDS = dict(enumerate(["internal", "server", "client", "producer", "consumer"], 1))
_SCOPES = ("scopeSpans", "scope_spans", "instrumentationLibrarySpans")


def _is_printed(value: Any) -> bool:
    return bool(member(value, "context", "span_id") and member(value, "start_time"))


def _attributes(owner: Any) -> dict[str, Any]:
    """A value is wrapped in an object whose one key names its type."""
    pairs = ((pair.get("key"), pair.get("value")) for pair in objects(owner, "attributes"))
    return {str(key): next(iter(own.values()), None) for key, own in pairs if type(own) is dict}


def _kind(value: Any) -> str:
    """From 2, "SPAN_KIND_SERVER" or "SpanKind.SERVER"."""
    word = str(value or "").lower().replace(".", "_").rpartition("_")[2]
    return _KINDS.get(int(word), "") if word.isdecimal() else word


class OpenTelemetry(Traces):
    name, title = "otel", "OpenTelemetry traces"
    roles = {"start": "startTimeUnixNano", "end": "endTimeUnixNano"}
    units = {"startTimeUnixNano": "ns", "endTimeUnixNano": "ns"}

    def __init__(self, source: Source):
        super().__init__(source)
        if any(map(_is_printed, source.first_values[:1])):
            self.roles = {"start": "start_time", "end": "end_time"}

    @classmethod
    def spans(cls, value: Any) -> Iterator[dict[str, Any]]:
        if _is_printed(value):
            service = member(value, "resource", "attributes", "service.name")
            ids = (member(value, "context", key) for key in ("trace_id", "span_id"))
            record = value | {"kind": _kind(value.get("kind")), "service": service}
            yield cls.linked(record, next(ids), next(ids), value.get("parent_id"))
        value = member(value, "result") or value  # as Jaeger's third API wraps it
        for resource in objects(value, "resourceSpans", "resource_spans", "batches"):
            service = _attributes(resource.get("resource")).get("service.name")
            for scope in objects(resource, *_SCOPES):
                yield from (cls._record(span, service) for span in objects(scope, "spans"))

    @classmethod
    def _record(cls, span: dict[str, Any], service: Any) -> dict[str, Any]:
        record = {
            "startTimeUnixNano": span.get("startTimeUnixNano", span.get("start_time_unix_nano")),
            "endTimeUnixNano": span.get("endTimeUnixNano", span.get("end_time_unix_nano")),
            "name": span.get("name"),
            "kind": _kind(span.get("kind")),
            "service": service,
            "attributes": _attributes(span),
        }
        trace, own = (
            span.get("traceId", span.get("trace_id")),
            span.get("spanId", span.get("span_id")),
        )
        return cls.linked(record, trace, own, span.get("parentSpanId", span.get("parent_span_id")))
