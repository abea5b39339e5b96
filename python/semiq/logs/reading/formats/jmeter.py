"""Results of Apache JMeter, as CSV or XML.

`elapsed` is in milliseconds. `timeStamp` is the start, as the jmeter.properties that JMeter ships
sets `sampleresult.timestamp.start`.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from xml.parsers import expat

from semiq._basics.errors import ModelError
from semiq._files._headers import find_header
from semiq._files._lines import (
    NumberedRows,
    batched,
    check_line_length,
    line_blocks,
    row_batches,
    texts,
)
from semiq._files._tables import Table
from semiq.logs.reading._sources import Source
from semiq.logs.reading._where import Condition, asked_for
from semiq.logs.reading.formats._format import Format, Roles, most_match

# JMeter's first columns in their order, by their attributes in XML.
_COLUMNS = {
    "ts": "timeStamp",
    "t": "elapsed",
    "lb": "label",
    "rc": "responseCode",
    "rm": "responseMessage",
    "tn": "threadName",
    "dt": "dataType",
    "s": "success",
}
_ROW = re.compile(r"\d[^,]{7,},\d+,.*,(?:text|bin|),(?:true|false)\b")
_TRANSACTION = re.compile(r"Number of samples in transaction : (\d+)")
_FIRST_ROWS = 1000  # which tell whether the requests of transactions have rows too


def _is_xml(source: Source) -> bool:
    return bool(re.match(r"\s*(<\?xml[^>]*>\s*)*<testResults", "".join(source.head[:5])))


class JMeter(Format):
    name, title = "jmeter", "JMeter results"
    roles = {"start": "timeStamp", "duration": "elapsed"}
    units = dict.fromkeys(["elapsed", "Latency", "Connect"], "ms")

    @classmethod
    def recognises(cls, source: Source) -> bool:
        is_own = re.search(r"label|responseCode|threadName|\b\d{13}\b", "".join(source.head[:9]))
        has_header = bool(is_own) and source.has_columns("timeStamp", "elapsed")
        return has_header or _is_xml(source) or most_match(source.head, _ROW.match)

    def table(self, roles: Roles, where: Sequence[Condition]) -> Table:
        source, header = self.source, list(_COLUMNS.values())
        if _is_xml(source):
            table = Table(header, batched(self._outermost_samples()))
        elif source.has_columns("timeStamp", "elapsed") or not self.recognises(source):
            table = super().table(roles, where)
        else:
            width = len(find_header(source.head, []).cells)
            header += [f"column {k + 1}" for k in range(len(header), width)]
            table = Table(header, row_batches(line_blocks(source.file, source.encoding), ",", 0))
        if table.has_remarks and "label" in table.header:
            table.pass_through(lambda rows: self._requests(rows, table.header, where))
        return table

    def _requests(
        self, rows: NumberedRows, header: Sequence[str], where: Sequence[Condition]
    ) -> NumberedRows:
        """Each stay once. A transaction's row sums up requests that have their own, and a request
        is followed by its redirects and resources, with -0, -1, ... after its label. Either kind
        counts where it alone is asked for."""
        label, size, is_asked = header.index("label"), len(header), asked_for(where, "label")
        message, thread, taken = (
            header.index(name) if name in header else None
            for name in ("responseMessage", "threadName", "elapsed")
        )

        def samples_in(row: Sequence[str]) -> int:
            found = message is not None and _TRANSACTION.match(row[message])
            return int(found[1]) if found else 0

        def is_within(row: Sequence[str], outer: Sequence[str]) -> bool:
            is_shorter = taken is None or row[taken].zfill(12) <= outer[taken].zfill(12)
            return is_shorter and (thread is None or row[thread] in ("", outer[thread]))

        first = list(islice(rows, _FIRST_ROWS))
        whole = [row for _, row in first if len(row) == size]
        summed = list(map(samples_in, [row for row in whole if is_asked(row[label])] or whole))
        has_requests = summed.count(0) >= sum(summed) / 2
        parent: Sequence[str] = ["\n"] * size
        has_parts = False
        for number, row in chain(first, rows):
            own, stem = row[label] if len(row) == size else "", parent[label]
            suffix = own[len(stem) + 1 :] if own.startswith(stem + "-") else ""
            has_parts = suffix == "0" or (has_parts and suffix[:1].isdigit())
            if has_parts := has_parts and is_within(row, parent):
                if is_asked(stem) or not is_asked(own):
                    self.left_out["sub-samples"] += 1
                    continue
            elif own and has_requests and samples_in(row):
                self.left_out["transactions"] += 1
                continue
            elif own:
                parent = row
            yield number, row

    def _outermost_samples(self) -> Iterator[tuple[int, list[str]]]:
        parser, found, depth = expat.ParserCreate("utf-8"), list[tuple[int, list[str]]](), 0

        def opened(tag: str, attributes: dict[str, str]) -> None:
            nonlocal depth
            if (depth := depth + 1) == 2:
                found.append((parser.CurrentLineNumber, [attributes.get(a, "") for a in _COLUMNS]))

        def closed(tag: str) -> None:
            nonlocal depth
            depth -= 1

        parser.StartElementHandler, parser.EndElementHandler, given = opened, closed, 0
        for text in texts(self.source.file, self.source.encoding):
            try:
                # Saved responses hold control characters, which XML 1.0 forbids.
                parser.Parse(data := re.sub(r"&#x?[01]?\w;", "?", text).encode())
            except expat.ExpatError as error:
                raise ModelError(f"it is not valid XML ({error})") from None
            given += len(data)
            check_line_length(given - parser.CurrentByteIndex, parser.CurrentLineNumber)
            yield from found
            found.clear()
