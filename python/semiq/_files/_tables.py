"""Find a table's header in a text file, and walk the rows below it."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from semiq._basics.errors import LogWarning, ModelError, import_extra, warn
from semiq._files._columns import CHUNK
from semiq._files._headers import field_places, find_header, header_names, name_key
from semiq._files._lines import (
    HEAD_BYTES,
    NumberedRows,
    RowBatch,
    batched,
    check_line_count,
    head_lines,
    line_blocks,
    row_batches,
)
from semiq._files._summaries import TOTAL
from semiq._files._text import possible_encodings
from semiq._files._units import SECONDS_IN

PARQUET_MARK = b"PAR1"

_LISTED = 10
_COMMENT_MARKS = ("#", "```")
_STARTS_AS_TOTAL = re.compile(rf"\W*(grand )?({TOTAL})\b", re.I)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])")


Cells = tuple[list[list[str]], Sequence[int]]  # by column, with the numbers of their rows


class RowTest(NamedTuple):
    """On the cell of one column, or those of several with spaces between."""

    places: Sequence[int]
    accepts: Callable[[str], bool]

    def passes(self, cells: Sequence[Sequence[str]], numbers: Sequence[int]) -> list[bool]:
        """So does a row whose flaw leaves nothing to test, which is to be told of."""
        texts = cells[0] if len(cells) == 1 else list(map(" ".join, zip(*cells, strict=True)))
        verdicts = {text: self.accepts(text) for text in dict.fromkeys(texts)}
        if min(numbers, default=0) >= 0:
            return list(map(verdicts.__getitem__, texts))
        return [verdicts[t] or (n < 0 and not t) for t, n in zip(texts, numbers, strict=True)]


@dataclass
class Table:
    """A header, and the rows below it with their numbers, which are negated for a `flaw`."""

    header: Sequence[str]
    batches: Iterator[RowBatch]
    word: str = "line"
    point_is_decimal: bool = True
    has_remarks: bool = True  # if not, a program wrote it, and each row is as long as the header
    flaw: str = "has more fields than the header; quote those with a separator"
    units: Mapping[int, str] = field(default_factory=dict)  # that the cells' formats tell

    def pass_through(self, change: Callable[[NumberedRows], NumberedRows]) -> None:
        self.batches = batched(change(itertools.chain.from_iterable(self.batches)))

    def drop_first_row(self, only_if: Callable[[int, Sequence[str]], object]) -> None:
        for rows in filter(None, map(list, self.batches)):
            kept = iter(rows[1:] if only_if(*rows[0]) else rows)
            self.batches = itertools.chain(batched(kept), self.batches)
            break

    def take_units(self, columns: Sequence[int]) -> list[str | None]:
        """The unit of each column, if the first row is one of units or its format tells."""
        units = [self.units.get(i) for i in columns]

        def holds_units(number: int, row: Sequence[str]) -> bool:
            cells = [row[i].strip("()[] ").lower() if i < len(row) else "" for i in columns]
            wordy = not any(map(str.isdigit, "".join(cells)))
            # In a single column, a dash or a remark in brackets is more likely a missing value.
            marked = len(cells) > 1 and ("-" in cells or re.search(r"[(\[]", "".join(row)))
            if wordy and (marked or set(cells) & set(SECONDS_IN)):
                warn(f"{self.word} {number} is read as a row of units", LogWarning)
                units[:] = [cell if cell in SECONDS_IN else None for cell in cells]
                return True
            return False

        if self.has_remarks:
            self.drop_first_row(holds_units)
        return units

    def chunks(self, columns: Sequence[int], tests: Sequence[RowTest] = ()) -> Iterator[Cells]:
        """The cells of some columns, in the rows that pass the tests."""
        kept, numbers = [list[str]() for _ in columns], list[int]()
        tested = [place for test in tests for place in test.places]
        for cells, own in self._cells([*columns, *tested]):
            for test in tests:
                passes = test.passes(cells[len(columns) :][: len(test.places)], own)
                del cells[len(columns) : len(columns) + len(test.places)]
                cells = [list(itertools.compress(column, passes)) for column in cells]
                own = list(itertools.compress(own, passes))
            for column, more in zip(kept, cells, strict=True):
                column += more
            numbers += own
            if len(numbers) >= CHUNK:
                yield kept, numbers
                kept, numbers = [[] for _ in columns], []
        if numbers:
            yield kept, numbers

    def _cells(self, columns: Sequence[int]) -> Iterator[Cells]:
        passed_over: list[int] = []
        for batch in self.batches:
            cells = batch.columns(len(self.header), columns)
            # Mostly every row has a digit first in the first column, and so is no remark.
            if cells and (not self.has_remarks or "0" <= min(cells[0]) <= max(cells[0]) < ":"):
                yield cells, batch.numbers
            else:
                rows = list(self._without_remarks(batch, columns, passed_over))
                yield [[row[k] for _, row in rows] for k in columns], [number for number, _ in rows]
        self.tell_passed_over(passed_over)

    def _without_remarks(
        self, rows: Iterable[tuple[int, Sequence[str]]], columns: Sequence[int], passed: list[int]
    ) -> NumberedRows:
        width = len(self.header)
        for number, row in rows:
            if len(row) == width and row[columns[0]][:1].isdigit():
                yield number, row
            elif "".join(row).strip():
                row = [*row, *[""] * (width - len(row))]
                if self._is_remark(row, columns):
                    passed.append(number)
                else:
                    yield -number if "".join(row[width:]).strip() else number, row

    def tell_passed_over(self, numbers: Sequence[int]) -> None:
        if numbers:
            listed = ", ".join(map(str, numbers[:_LISTED])) + ", ..." * (len(numbers) > _LISTED)
            warn(f"passed over a comment, total or header on {self.word} {listed}", LogWarning)

    def _is_remark(self, row: Sequence[str], columns: Sequence[int]) -> bool:
        cell = row[columns[0]].strip()
        if cell.startswith(_COMMENT_MARKS):
            return not _SPREADSHEET_ERROR.fullmatch(cell)
        return not any(map(str.isdigit, cell)) and (
            row[0].startswith(_COMMENT_MARKS)
            or all(name_key(row[k]) == name_key(self.header[k]) for k in (0, *columns))
            or any(map(_STARTS_AS_TOTAL.match, row))
        )


def text_table(
    file: Any, asked: Sequence[object], encoding: str | None, *, are_names: bool = False
) -> Table:
    """The table in a file of separated values.

    The encoding, the separator and the header are those under which the names asked for appear.
    Unless they `are_names`, they may also be numbers of columns, or join several.
    """
    file.seek(0)
    head, tried = file.read(HEAD_BYTES), []
    for candidate in possible_encodings(head, encoding):
        lines = head_lines(head, candidate)
        names = asked if are_names else header_names(lines, asked)
        tried.append((find_header(lines, names), candidate))
        if is_found := tried[-1][0].score[0] == len(names):
            break
    header, encoding = max(tried, key=lambda pair: pair[0].score)
    if not (is_found and names) and "\0" in head.decode(encoding, "replace"):
        raise ModelError("it is not a text file; save it as CSV, JSON, xlsx or Parquet")
    batches = row_batches(line_blocks(file, encoding), header.separator, header.above)
    # Semicolons and tabs are what spreadsheets separate by where the comma marks decimals.
    point_is_decimal = len(header.cells) == 1 or header.separator not in ";\t"
    table = Table(header.cells, batches, "line", point_is_decimal)
    table.drop_first_row(lambda *_: header.is_written)
    return table


def parquet_frame(file: Any, names: Sequence[object]) -> tuple[Any, list[str]]:
    """The columns asked for in a Parquet file, as a data frame, and the names of them all."""
    try:
        parquet = import_extra("pyarrow.parquet", "logs").ParquetFile(file)
    except ValueError as error:
        raise ModelError(f"the Parquet file is damaged ({error})") from None
    check_line_count(parquet.metadata.num_rows)
    header = parquet.schema_arrow.names
    wanted = sorted({header[place] for name in names for place in field_places(header, name)})
    return parquet.read(wanted).to_pandas(ignore_metadata=True, date_as_object=False), header
