"""A profile's time column: seconds, times of day or ISO timestamps, but only one of these."""

import math
import re
from datetime import UTC, datetime
from enum import Enum
from itertools import pairwise
from typing import NamedTuple

from scenarios.errors import InputError
from scenarios.formats.sheets import Row, Sheet
from scenarios.profiles.profile import DAY_S, DEFAULT_STEP_S, clock_label

MIN_STEP_S = 0.001
MAX_SPAN_DAYS = 1000
DAY_NUMBERS = (29_000, 73_000)  # a spreadsheet's, from about 1980 to 2100

_CLOCK = re.compile(r"(\d{1,3}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?:\s*([ap])m)?", re.I)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?:[T\s]+(\d\d?)(.*))?", re.I)
_YEAR_LAST = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d{2,4}\b.*")


class _Kind(Enum):
    SECONDS = "a number of seconds"
    CLOCK = "a time of day"
    LOCAL = "a timestamp without a zone"
    ZONED = "a timestamp with a zone"


class _Moment(NamedTuple):
    row: int
    kind: _Kind
    time_s: float
    text: str
    stamp: datetime | None = None


class Times(NamedTuple):
    times_s: tuple[float, ...]
    durations_s: tuple[float, ...]
    labels: tuple[str, ...]


def read_times(sheet: Sheet, column: str) -> Times:
    """A step lasts until the next row, and the last as long as the one before it."""
    moments, problems = [], []
    for row in sheet.rows:
        try:
            moments.append(_read_moment(sheet, row, column))
        except ValueError as cause:
            problems.append(f"row {row.number}: {cause}")
    problems = problems or _mixed_kinds(moments) or _day_numbers(moments) or _disorder(moments)
    if problems:
        raise InputError.listing(sheet.source, problems)

    origin_s = 0.0
    if first := moments[0].stamp:
        origin_s = _seconds(first.replace(hour=0, minute=0, second=0, microsecond=0))
    times_s = tuple(round(moment.time_s - origin_s, 6) for moment in moments)
    gaps_s = [round(later - earlier, 6) for earlier, later in pairwise(times_s)]
    if moments[0].stamp:
        labels = [moment.stamp.isoformat() for moment in moments if moment.stamp]
    elif moments[0].kind is _Kind.CLOCK or 0.0 <= times_s[0] <= times_s[-1] <= DAY_S:
        labels = [clock_label(time_s) for time_s in times_s]
    else:
        labels = [f"{time_s:.15g} s" for time_s in times_s]
    return Times(times_s, (*gaps_s, gaps_s[-1] if gaps_s else DEFAULT_STEP_S), tuple(labels))


def clock_seconds(text: str) -> float | None:
    """The seconds since midnight of 12:30, 12:30:15 or 1:30 PM; None for anything else."""
    if not (clock := _CLOCK.fullmatch(text)):
        return None
    hours = int(clock[1])
    if clock[4]:
        if not 1 <= hours <= 12:
            return None
        hours = hours % 12 + (12 if clock[4].lower() == "p" else 0)
    return 3600.0 * hours + 60.0 * int(clock[2]) + float((clock[3] or "0").replace(",", "."))


def _read_moment(sheet: Sheet, row: Row, column: str) -> _Moment:
    text = sheet.text(row, column)[:100]
    if not text:
        raise ValueError("the time is empty")
    if (time_s := clock_seconds(text)) is not None:
        return _Moment(row.number, _Kind.CLOCK, time_s, text)
    if stamp := _timestamp(text):
        kind = _Kind.ZONED if stamp.tzinfo else _Kind.LOCAL
        return _Moment(row.number, kind, _seconds(stamp), text, stamp)
    if _YEAR_LAST.fullmatch(text):
        raise ValueError(
            f"the time {text!r} must begin with the year, since countries put either the day or "
            "the month first; write it as 2025-06-21T12:30:00"
        )
    try:
        time_s = sheet.number(row, column)
    except ValueError:
        if re.fullmatch(r"[+-]?\d+[.,]\d+", text):
            raise  # it has two readings, and the message gives both
        time_s = None
    if time_s is None or not math.isfinite(time_s):
        raise ValueError(
            f"the time {text!r} is not seconds, a time of day such as 12:30, or a valid ISO "
            "timestamp such as 2025-06-21T12:30:00+02:00"
        )
    return _Moment(row.number, _Kind.SECONDS, time_s, text)


def _timestamp(text: str) -> datetime | None:
    if parts := _YEAR_FIRST.fullmatch(text):
        year, month, day, hour, rest = parts.groups(default="")
        zoned = re.sub(r"\s+", "", rest.upper())
        zoned = re.sub(r"(?:UTC|GMT)$", "Z", zoned)
        text = f"{year}-{month:0>2}-{day:0>2}T{hour:0>2}{zoned}"
    elif "T" not in text:
        return None  # Python would read 20250621 as a date, and here it is seconds
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        return None


def _seconds(stamp: datetime) -> float:
    # Without a zone, this machine's own must not come into it.
    return (stamp if stamp.tzinfo else stamp.replace(tzinfo=UTC)).timestamp()


def _mixed_kinds(moments: list[_Moment]) -> list[str]:
    first = moments[0]
    return [
        f"row {moment.row}: {moment.text!r} is {moment.kind.value}, but row {first.row} has "
        f"{first.kind.value}; write all times alike"
        for moment in moments
        if moment.kind is not first.kind
    ][:1]


def _day_numbers(moments: list[_Moment]) -> list[str]:
    """A spreadsheet's dates without their format: whole minutes apart, if read as days."""
    first = moments[0]
    if first.kind is not _Kind.SECONDS or not DAY_NUMBERS[0] < first.time_s < DAY_NUMBERS[1]:
        return []
    gaps = [b.time_s - a.time_s for a, b in pairwise(moments) if abs(b.time_s - a.time_s) < 1.0]
    whole_minutes = all(abs(math.remainder(gap * 1440.0, 1.0)) < 0.02 for gap in gaps)
    if whole_minutes and any(abs(math.remainder(gap, 0.01)) > 1e-4 for gap in gaps):
        return [
            f"row {first.row}: the time {first.text!r} looks like a spreadsheet's count of days; "
            "format the column as dates, or count seconds from 0"
        ]
    return []


def _disorder(moments: list[_Moment]) -> list[str]:
    advice = {
        _Kind.LOCAL: "; if the clocks went back, give each timestamp its zone",
        _Kind.CLOCK: "; past midnight, use timestamps",
    }.get(moments[0].kind, "")
    problems = []
    for earlier, later in pairwise(moments):
        where, before = f"row {later.row}: the time {later.text!r}", f"row {earlier.row}'s"
        if later.time_s <= earlier.time_s:
            problems.append(f"{where} is not after {before}, {earlier.text!r}{advice}")
        elif round(later.time_s - earlier.time_s, 6) < MIN_STEP_S:
            problems.append(f"{where} is less than {MIN_STEP_S:g} s after {before}")
    if not problems and moments[-1].time_s - moments[0].time_s > MAX_SPAN_DAYS * DAY_S:
        problems.append(f"the times span more than {MAX_SPAN_DAYS:,} days; are they in seconds?")
    return problems
