"""Access logs of AWS's Application Load Balancer, and of the Classic one.

`request_creation_time` is when the request was received, and `time` when the response was made. In
a Classic log `time` is when the request was received. The three processing times are in seconds,
or -1 if the request failed on the way; their sum is the column `processing_time`.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from semiq._files._tables import Table
from semiq.logs.reading._sources import Source
from semiq.logs.reading._where import Condition
from semiq.logs.reading.formats._format import Format, Roles, fitted_to, most_match
from semiq.logs.reading.formats.access import QUOTED

_PARTS = ["request_processing_time", "target_processing_time", "response_processing_time"]
_CREATED, _SUM = "request_creation_time", "processing_time"
_COLUMNS = [
    *("type", "time", "elb", "client", "target", *_PARTS, "elb_status_code", "target_status_code"),
    *("received_bytes", "sent_bytes", "request", "user_agent", "ssl_cipher", "ssl_protocol"),
    *("target_group_arn", "trace_id", "domain_name", "chosen_cert_arn", "matched_rule_priority"),
    *(_CREATED, "actions_executed", "redirect_url", "error_reason"),
]
_STAMP = r"\d{4}-\d\d-\d\dT[\d:.]+Z"
_LINE = re.compile(rf"(\w+ )?{_STAMP} \S+ \S+ \S+ (-?[\d.]+) (-?[\d.]+) (-?[\d.]+) \S+ \S+ \d")
_FIELD = re.compile(rf"{QUOTED}|\S+")


class LoadBalancer(Format):
    name, title = "alb", "an AWS load balancer's log"
    units = dict.fromkeys([*_PARTS, _SUM], "s")

    def __init__(self, source: Source):
        super().__init__(source)
        rows = list(filter(None, map(self._split, source.head)))
        if not rows:
            raise self.mismatch()
        if re.fullmatch(_STAMP, rows[0][_COLUMNS.index(_CREATED)]):
            self.roles = {"start": _CREATED, "end": "time"}
        else:
            self.roles = {"end" if rows[0][0] else "start": "time", "duration": _SUM}

    @classmethod
    def recognises(cls, source: Source) -> bool:
        return most_match(source.head, _LINE.match)

    @staticmethod
    def _split(line: str) -> list[str] | None:
        if not (found := _LINE.match(line)):
            return None
        row = [""] * (not found[1]) + [field.strip('"') for field in _FIELD.findall(line)]
        parts = [float(part) for part in found.groups()[1:]]
        return [*fitted_to(row, len(_COLUMNS)), "-1" if min(parts) < 0 else f"{sum(parts):.6f}"]

    def table(self, roles: Roles, where: Sequence[Condition]) -> Table:
        table = self.table_of_lines([*_COLUMNS, _SUM], self._split)
        if _SUM in roles.values():
            table.pass_through(lambda rows: (own for own in rows if not self._has_failed(own[1])))
        return table

    def _has_failed(self, row: Sequence[str]) -> bool:
        if has_failed := row[-1] == "-1":
            self.left_out["requests that failed, and have no time"] += 1
        return has_failed
