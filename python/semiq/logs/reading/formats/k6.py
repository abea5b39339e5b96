"""Results of k6, from `--out csv` or `--out json`.

Each request has a row for each of a dozen metrics. That of `http_req_duration` is in milliseconds,
and is stamped when the response has ended.
"""

from __future__ import annotations

from semiq.logs.reading._sources import Source
from semiq.logs.reading.formats._format import Format

_OWN_NAMES = ("http_req", "iteration", "data_sent", "extra_tags")  # the columns are common ones


class K6(Format):
    name, title = "k6", "k6 results"

    def __init__(self, source: Source):
        super().__init__(source)
        if source.is_json:
            self.roles = {"end": "data.time", "duration": "data.value"}
            self.where = ("type=Point", "metric=http_req_duration")
        else:
            self.roles = {"end": "timestamp", "duration": "metric_value"}
            metrics = {line.partition(",")[0] for line in source.head[1:] if line.strip()}
            is_sifted = len(metrics) == 1 and "duration" in metrics.pop()
            self.where = () if is_sifted else ("metric_name=http_req_duration",)
        self.units = {str(self.roles["duration"]): "ms"}

    @classmethod
    def recognises(cls, source: Source) -> bool:
        if source.is_json:
            return source.has_columns("type", "metric", "data.time", "data.value")
        has_columns = source.has_columns("metric_name", "timestamp", "metric_value")
        return has_columns and any(map("".join(source.head).__contains__, _OWN_NAMES))
