"""Signs that a log, though every row can be read, does not mean what it was taken to."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np

from semiq._basics.types import Array
from semiq._files._units import DAY, spell, words_of
from semiq.logs._log import EventLog
from semiq.logs.reading._events import TIME_OF_DAY, Columns, ParsedEvents

_FEW = 12  # rows, or distinct values; 12 numbers pass for HHMM by chance once in 500 times
_EMPTY = 0.01  # a mean number present that nobody would plan for
_OUTLASTING = 0.5  # of the log's span, for a typical stay
_FIRST_ROWS = 100_000  # whose order is looked at
_STALE = 3  # times the longest stay that ended
_SLOW_RESPONSE = 10  # seconds
_OUT_OF_ORDER = 0.05  # a share of rows that sorting by the stamp would not leave
_ENDS = re.compile(
    r"(end(ed|ing)?|finish(ed)?|stop(ped)?|complet(ed?|ion)|discharged?|exit(ed)?|closed?"
    r"|return(ed)?|dropoff|done|resolved|logout|logoff)(time|date|datetime|timestamp|ts|at)?"
)
_STARTS = re.compile(
    r"(start(ed|ing)?|beg[iau]n|arriv(ed?|al)|admi(t|tted|ssion)|created?|entry|entered|opened"
    r"|pickup|received|login|logon)(time|date|datetime|timestamp|ts|at)?"
)
_RESPONSES = re.compile(r"latency|elapsed|took|taken|response|rt|ttfb")


def doubts_about(
    columns: Columns,
    events: ParsedEvents,
    log: EventLog,
    header: Sequence[str],
    has_no_unit: bool,
    sizes: Sequence[int],
) -> Iterator[str]:
    """`sizes` are the numbers of rows in each file."""
    if len(sizes) > 1:
        yield from _overlap(events, sizes)
    yield from _without_a_date(columns, events, header)
    if log.now is not None and columns.ages is None:
        yield from _doubtful_now(columns.other.name, events, log)
    if not columns.other.is_time:
        yield from _wrong_end(columns, events, log._step)
        if has_no_unit and not columns.other.has_own_units and len(log) >= _FEW:
            yield from _senseless_unit(columns.other.name, log)


def _overlap(events: ParsedEvents, sizes: Sequence[int]) -> Iterator[str]:
    """Coarse rows are often alike, but then as often within a file as between two."""
    files = np.repeat(np.arange(len(sizes)), sizes)[events.kept]
    order = np.lexsort([events.duration, events.start])
    is_repeat = (np.diff(events.start[order]) == 0) & (np.diff(events.duration[order]) == 0)
    between = np.count_nonzero(is_repeat & (np.diff(files[order]) != 0))
    if between >= _FEW + 2 * len(sizes) * (np.count_nonzero(is_repeat) - between):
        yield (
            f"{between:,} rows repeat the start and duration of a row in another file, and count "
            "twice; if the files overlap, keep one copy"
        )


def _doubtful_now(name: str, events: ParsedEvents, log: EventLog) -> Iterator[str]:
    silence, ended = (log.now or 0) - log.start[-1], log.duration[~np.isnan(log.duration)]
    is_late = len(log) >= _FEW and silence - log._step > log._long_silence
    if not events.is_now_stated and is_late and (log.open or silence > log.span):
        yield (
            f"now is taken as {log._moment(log.now or 0)}, the last end, which is long after the "
            "last arrival; if that end is planned or made up, give the time of the export (--now)"
        )
    elif len(ended) >= _FEW and (stale := (log._ages > _STALE * ended.max()).sum()) > log.open / 2:
        yield (
            f"{stale:,} rows with no {name} count as open stays, but are far older than any that "
            f"ended; if they are no stays or were never closed, give --where '{name}=?*'"
        )


def _without_a_date(columns: Columns, events: ParsedEvents, header: Sequence[str]) -> Iterator[str]:
    stamps, option = columns.stamps, "--end" if columns.stamps_are_ends else "--start"
    dates = [name for name in header if re.search("date|day|datum|fecha", name, re.I)]
    joined = (
        f"{option} {next((name for name in dates if name != stamps.name), 'DATE')}+{stamps.name}"
    )
    times = events.start if events.ends is None else events.ends
    if stamps.time_format is not None:
        is_dateless = not re.search("%[djcxaAwuYymbBG]", stamps.time_format)
    else:
        is_dateless = bool(stamps.sample) and all(map(TIME_OF_DAY.fullmatch, stamps.sample))
    if is_dateless and (stamps.is_clock or times.max() <= DAY):
        yield (
            f"{stamps.name} holds times of day with no date, so all rows are taken to be of one "
            f"day; if they are not, join the date to them, as in {joined}"
        )
    elif events.origin is None and stamps.unit == 1 and (form := _packed_form(times)):
        pattern = "%H%M%S"[: len(form)]
        yield (
            f"{stamps.name} is read as plain numbers, but they look like times of day as {form}; "
            f"if so, give {joined} --time-format '%Y-%m-%d {pattern}', with the date's own form"
        )


def _packed_form(times: Array) -> str | None:
    """ "HHMM" or "HHMMSS", if no pair of digits in them is beyond a clock's."""
    if times.min() < 0 or times.max() > 240_000 or (times != times.round()).any():
        return None
    values = np.unique(times).astype(int)
    minutes, seconds = (
        (values // 100 % 100, values % 100) if values[-1] > 2400 else (values % 100, 0)
    )
    hours = values // (10_000 if values[-1] > 2400 else 100)
    # Round numbers, and those that never pass one hour, prove nothing.
    is_telling = len(values) >= _FEW and np.ptp(hours) > 0 and (minutes % 50).any()
    if is_telling and max(np.max(minutes), np.max(seconds)) < 60:
        return "HHMMSS" if values[-1] > 2400 else "HHMM"
    return None


def _wrong_end(columns: Columns, events: ParsedEvents, step: float) -> Iterator[str]:
    """By the column's name, or by rows that are in order only if it is the other end."""
    name, are_ends = columns.stamps.name, columns.stamps_are_ends
    taken, meant = ("end", "start") if are_ends else ("start", "end")
    like_end, like_start = (any(map(kind.fullmatch, words_of(name))) for kind in (_ENDS, _STARTS))
    stamps = (events.start if events.ends is None else events.ends)[:_FIRST_ROWS]
    later, earlier = (
        stamps + way * np.nan_to_num(events.duration[:_FIRST_ROWS]) for way in (1, -1)
    )
    as_meant, as_read = (later, earlier) if are_ends else (earlier, later)

    def disorder(times: Array) -> int:
        """The steps back, beyond those that coarse stamps and rounding make."""
        return int((np.diff(times) < -step - 1e-6 * np.ptp(times) / len(times)).sum())

    many = max(_FEW, _OUT_OF_ORDER * len(stamps))
    if like_end != like_start and like_start == are_ends:
        sign = f"is named like {'a start' if are_ends else 'an end'}"
    elif disorder(stamps) > many and disorder(as_read) > many and disorder(as_meant) == 0:
        sign = f"the order of the rows suggests the {meant}"
    else:
        return
    yield (
        f"{name} is read as the {taken} of each stay, but {sign}; if it is the {meant}, give it "
        f"as {meant} (--{meant})"
    )


def _senseless_unit(name: str, log: EventLog) -> Iterator[str]:
    durations = log.duration[~np.isnan(log.duration)]
    if not (log.span > 0 and len(durations) and durations.any()):
        return
    typical, load = float(np.median(durations)), durations.sum() / log.span
    is_whole = (durations == durations.round()).all()
    if typical > _OUTLASTING * log.span:
        sign = f"a typical stay, {log._spell(typical)}, is then about as long as the whole log"
    elif log.origin is None:
        return
    elif is_whole and log.resolution >= max(60, 2 * typical):
        sign = f"stays of {spell(typical)} then stand beside stamps {spell(log.resolution)} apart"
    elif load < _EMPTY:
        sign = f"only {load:.2g} are then present on average"
    elif is_whole and typical >= _SLOW_RESPONSE and any(map(_RESPONSES.fullmatch, words_of(name))):
        sign = f"a typical response then takes {spell(typical)}"
    else:
        return
    yield f"{name} states no unit and is read in seconds, but {sign}; give unit (--unit)"
