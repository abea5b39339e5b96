"""JSON records as a table, whose columns are their keys with dots between the levels."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from operator import itemgetter
from typing import Any

from semiq._files._headers import has_fields
from semiq._files._json import BROKEN, Batch, numbered_batches
from semiq._files._tables import Cells, Table

Path = tuple[Any, ...]  # keys, or a place in a list

_SAMPLE = 100  # records of each batch, whose keys are listed
_SEARCHED = 100_000  # records, among which a key is looked for
_MOST_KEYS, _MOST_ITEMS, _DEEPEST = 300, 50, 8  # that become columns: of an object, of a list
_WORDS = {None: "", True: "true", False: "false"}


def _paths(value: Any, above: Path = ()) -> Iterator[Path]:
    if isinstance(value, dict) and len(above) < _DEEPEST:
        for key, inner in islice(value.items(), _MOST_KEYS):
            yield from _paths(inner, (*above, key))
    elif isinstance(value, list) and not above:
        yield from ((place,) for place in range(min(len(value), _MOST_ITEMS)))
    elif above:
        yield above


def _title(path: Path) -> str:
    return ".".join(key if isinstance(key, str) else f"column {key + 1}" for key in path)


def _columns(records: Iterable[Any]) -> dict[str, Path]:
    return {_title(path): path for path in dict.fromkeys(chain.from_iterable(map(_paths, records)))}


def keys_of(records: Sequence[Any]) -> list[str]:
    """Those of the first records that hold no list."""
    sample = records[:_SAMPLE]
    holds_list = {
        path: any(type(_at(r, path)) is list for r in sample) for path in _columns(sample).values()
    }
    return [_title(path) for path, is_list in holds_list.items() if not is_list]


def _at(record: Any, path: Path) -> Any:
    for key in path:
        try:
            record = record[key] if isinstance(record, dict | list) else None
        except (LookupError, TypeError):
            return None
    return record


def _text(value: Any) -> str:
    return str(value) if isinstance(value, str | dict | list) else _WORDS[value]


def _column(records: list[Any], path: Path) -> list[str]:
    with suppress(LookupError, TypeError):
        cells: Any = records
        for key in path:
            cells = map(itemgetter(key), cells)
        if set(map(type, cells := list(cells))) == {str} and isinstance(path[0], str):
            return cells
    return [_text(_at(record, path)) for record in records]


def _search(batches: Iterable[Batch], names: Sequence[object]) -> dict[str, Path]:
    """The columns of the first records, and of later ones until the names are among them."""
    columns, searched = dict[str, Path](), 0
    for _, records in batches:
        for part in (records[:_SAMPLE], records[_SAMPLE:]):
            known = len(columns)
            columns |= _columns(part)
            if len(columns) > known and has_fields(list(columns), names):
                return columns
        if (searched := searched + len(records)) > _SEARCHED:
            break
    return columns


class RecordTable(Table):
    """It is read by columns, never by rows. `batches` starts anew each time."""

    def __init__(self, batches: Callable[[], Iterable[Batch]], names: Sequence[object], word: str):
        columns = _search(batches(), names)
        flaw = "is not a JSON record"
        super().__init__(list(columns), iter(()), word, has_remarks=False, flaw=flaw)
        self._records, self._paths = batches, list(columns.values())

    def _cells(self, columns: Sequence[int]) -> Iterator[Cells]:
        for numbers, records in self._records():
            if set(map(type, records)) - {dict, list}:
                signs = (1 if isinstance(record, dict | list) else -1 for record in records)
                numbers = [sign * number for sign, number in zip(signs, numbers, strict=True)]
            yield [_column(records, self._paths[place]) for place in columns], numbers


def _lists_in(value: Any, depth: int = 0) -> Iterator[list[Any]]:
    """Each way to see a list of records in an object, as APIs and pandas write them."""
    if not isinstance(value, dict) or not value or depth == _DEEPEST:
        return
    members = list(value.values())
    names, rows = value.get("columns"), value.get("data")
    if isinstance(names, list) and isinstance(rows, list) and set(map(type, rows)) == {list}:
        yield [dict(zip(map(str, names), row, strict=False)) for row in rows]
    for member in members:
        if isinstance(member, list) and member and isinstance(member[0], dict | list):
            yield member
        yield from _lists_in(member, depth + 1)
    if set(map(type, members)) == {dict}:
        yield [{name: value[name].get(row) for name in value} for row in members[0]]
        yield members
    elif set(map(type, members)) == {list} and len(set(map(len, members))) == 1:
        yield [dict(zip(value, row, strict=True)) for row in zip(*members, strict=True)]


def json_table(batches: Callable[[], Iterable[Batch]], names: Sequence[object], word: str) -> Table:
    """The values are the records, unless they only wrap a list of records that have the names."""
    first = next(iter(batches()), ((), []))[1][:_SAMPLE]
    main = names[:2]  # other keys may be in few records

    def fits(records: list[Any]) -> bool:
        return has_fields(keys_of(records), main)

    def inner(value: Any) -> list[Any]:
        return max(filter(fits, _lists_in(value)), key=len, default=[])

    def likeness(records: list[Any]) -> tuple[int, int]:
        return sum(has_fields(keys_of(records), [name]) for name in main), len(records)

    if not (names and fits(first)):
        if names and any(map(inner, first)):
            return RecordTable(lambda: unwrapped(batches(), inner), names, "record")
        if len(first) == 1:  # an error is to list the keys that were meant
            meant = max([first, *_lists_in(first[0])], key=likeness)
            if meant is not first:
                return RecordTable(lambda: numbered_batches(meant), names, "record")
    return RecordTable(batches, names, word)


def unwrapped(batches: Iterable[Batch], inner: Callable[[Any], Iterable[Any]]) -> Iterator[Batch]:
    """The records inside each value, counted from 1."""
    values = (value for _, batch in batches for value in batch)
    return numbered_batches(
        chain.from_iterable([value] if value is BROKEN else inner(value) for value in values)
    )
