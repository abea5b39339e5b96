"""Results of Apache JMeter, as CSV or XML.

`elapsed` is in milliseconds. `timeStamp` is the start, as the jmeter.properties that JMeter ships
sets `sampleresult.timestamp.start`.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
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
_TRANSACTION = "Number of samples in transaction"


def _is_xml(source: Source) -> bool:
    return bool(re.match(r"\s*(<\?xml[^>]*>\s*)*<testResults", "".join(source.head[:5])))


class JMeter(Format):
    name, title = "jmeter", "JMeter results"
    roles = {"start": "timeStamp", "duration": "elapsed"}
    units = {"elapsed": "ms"}

    @classmethod
    def recognises(cls, source: Source) -> bool:
        has_header = source.has_columns("timeStamp", "elapsed")
        return has_header or _is_xml(source) or most_match(source.head, _ROW.match)

    def table(self, roles: Roles, keys: Sequence[str]) -> Table:
        source, header = self.source, list(_COLUMNS.values())
        if _is_xml(source):
            return Table(header, batched(self._outermost_samples()), has_remarks=False)
        if source.has_columns("timeStamp", "elapsed") or not self.recognises(source):
            table = super().table(roles, keys)
        else:
            width = len(find_header(source.head, []).cells)
            header += [f"column {k + 1}" for k in range(len(header), width)]
            table = Table(header, row_batches(line_blocks(source.file, source.encoding), ",", 0))
        if table.has_remarks and "label" in table.header:
            table.pass_through(lambda rows: self._requests(rows, table.header, keys))
        return table

    def _requests(
        self, rows: NumberedRows, header: Sequence[str], keys: Sequence[str]
    ) -> NumberedRows:
        """Each stay once. A transaction's row sums up requests that have their own, and a request
        is followed by its redirects and resources, with -0, -1, ... after its label."""
        label, size = header.index("label"), len(header)
        message = header.index("responseMessage") if "responseMessage" in header else label
        # Whoever picks rows by their label may well mean a transaction, or a part.
        if "label" in keys or "responseMessage" in keys:
            yield from rows
            return
        kinds = {_TRANSACTION in line for line in self.source.head[1:-1] if line.strip()}
        parent, has_parts = "\n", False
        for number, row in rows:
            if len(row) == size:
                if len(kinds) > 1 and row[message].startswith(_TRANSACTION):
                    self.left_out["transactions"] += 1
                    continue
                if row[label].startswith(parent):
                    suffix = row[label][len(parent) :]
                    if has_parts := suffix == "0" or (has_parts and suffix[:1].isdigit()):
                        self.left_out["sub-samples"] += 1
                        continue
                parent, has_parts = row[label] + "-", False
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
