"""The exports that are known by their content. Each has a file here, and a place in `FORMATS`."""

from semiq.logs.reading._sources import Source
from semiq.logs.reading.formats._format import Format
from semiq.logs.reading.formats.access import Apache, Nginx
from semiq.logs.reading.formats.alb import LoadBalancer
from semiq.logs.reading.formats.iis import ExtendedLog
from semiq.logs.reading.formats.jaeger import Jaeger
from semiq.logs.reading.formats.jmeter import JMeter
from semiq.logs.reading.formats.k6 import K6
from semiq.logs.reading.formats.otel import OpenTelemetry
from semiq.logs.reading.formats.sacct import Sacct

# The first that recognises a file reads it. The last, a plain table, takes any.
_KINDS = (
    JMeter,
    K6,
    Sacct,
    Nginx,
    Apache,
    LoadBalancer,
    ExtendedLog,
    Jaeger,
    OpenTelemetry,
    Format,
)
FORMATS = {kind.name: kind for kind in _KINDS}


def format_of(source: Source, name: str | None) -> Format:
    if name is not None:
        return FORMATS[name](source)
    return next(kind for kind in _KINDS if kind.recognises(source))(source)
