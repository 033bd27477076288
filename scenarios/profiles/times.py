"""A profile's time column: seconds, times of day or dates with times, but only one of these."""

import math
import re
from datetime import UTC, datetime, timedelta
from enum import Enum
from itertools import pairwise
from typing import NamedTuple

from scenarios.errors import InputError
from scenarios.formats.sheets import Row, Sheet
from scenarios.formats.sheets.sheet import column_key
from scenarios.profiles.dates import DATE_ORDERS, clock_seconds, needs_order, timestamp
from scenarios.profiles.profile import DEFAULT_STEP_S, clock_label
from scenarios.shapes import DAY_S

MIN_STEP_S = 0.001
MAX_SPAN_DAYS = 1000
DAY_NUMBERS = (29_000, 73_000)  # a spreadsheet's, from about 1980 to 2100

# The headings of a time column, with the seconds that a plain number in it counts.
_TIME_HEADINGS = (
    (r"(?:time|t|zeit)?(?:in)?(?:hours?|hrs?|stunden?)(?:ofday)?|(?:time|t|zeit)(?:in)?h", 3600.0),
    (r"(?:time|t|zeit)?(?:in)?(?:min|mins|minutes?|minuten)", 60.0),
    (
        r"(?:utc|local|start|interval)?(?:(?:date|datum)(?:and|und)?)?"
        r"(?:time|timestamp|zeit|uhrzeit|zeitstempel|zeitpunkt)(?:ofday|utc|local|hhmm(?:ss)?)?"
        r"|(?:time|t|zeit)(?:in)?(?:s|sec|secs|seconds)|seconds",
        1.0,
    ),
)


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


def read_times(sheet: Sheet, date_order: str | None) -> Times:
    """A step lasts until the next row, and the last as long as the one before it."""
    texts = _texts(sheet)
    order, is_known = _settle_order(sheet, texts, date_order)
    moments, problems = [], []
    for row, text in zip(sheet.rows, texts, strict=True):
        try:
            moments.append(_read_moment(sheet, row, text, order))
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
    if not is_known:
        labels = texts
    elif moments[0].stamp:
        labels = [moment.stamp.isoformat() for moment in moments if moment.stamp]
    elif moments[0].kind is _Kind.CLOCK or 0.0 <= times_s[0] <= times_s[-1] <= DAY_S:
        labels = [clock_label(time_s) for time_s in times_s]
    else:
        labels = [f"{time_s:.15g} s" for time_s in times_s]
    return Times(times_s, (*gaps_s, gaps_s[-1] if gaps_s else DEFAULT_STEP_S), tuple(labels))


def seconds_per_unit(heading: str) -> float | None:
    """None if this is not the heading of a time column."""
    key = column_key(heading)
    return next((unit_s for words, unit_s in _TIME_HEADINGS if re.fullmatch(words, key)), None)


def _texts(sheet: Sheet) -> list[str]:
    """A column of dates and one of times of day count as one."""
    texts = []
    for row in sheet.rows:
        try:
            date, time = (" ".join(sheet.text(row, c)[:100].split()) for c in ("date", "time"))
        except ValueError as cause:
            raise InputError(f"{sheet.source}: row {row.number}: {cause}") from None
        if "time" not in sheet.columns:
            time = date
        elif date and clock_seconds(time) is not None:
            time = f"{date.removesuffix('T00:00:00')} {time}"
        texts.append(time)
    return texts


def _settle_order(sheet: Sheet, texts: list[str], order: str | None) -> tuple[str, bool]:
    """The order of day and month, and whether it is known or merely makes no difference."""
    numeric = [text for text in texts if needs_order(text)]
    if order and not numeric:
        raise InputError(
            f"{sheet.source}: --date-order is for dates such as 01/02/2025; it has none"
        )
    if order or not numeric:
        return order or "dmy", True
    by_day, by_month = ([timestamp(text, each) for text in numeric] for each in DATE_ORDERS)
    for day_first, month_first in zip(by_day, by_month, strict=True):
        if bool(day_first) != bool(month_first):
            return "dmy" if day_first else "mdy", True
    pairs = zip(by_day, by_month, strict=True)
    shifts = {one - other for one, other in pairs if one and other}
    if len(numeric) < len(texts):
        shifts.add(timedelta(0))
    if len(shifts) > 1:
        raise InputError(
            f"{sheet.source}: in dates such as {numeric[0]!r}, no row shows whether to read the "
            "day or the month first, and the steps differ by it; give --date-order dmy or mdy"
        )
    return "dmy", shifts <= {timedelta(0)}


def _read_moment(sheet: Sheet, row: Row, text: str, order: str) -> _Moment:
    if not text:
        raise ValueError("the time is empty")
    if (time_s := clock_seconds(text)) is not None:
        return _Moment(row.number, _Kind.CLOCK, time_s, text)
    if stamp := timestamp(text, order):
        kind = _Kind.ZONED if stamp.tzinfo else _Kind.LOCAL
        return _Moment(row.number, kind, _seconds(stamp), text, stamp)
    if needs_order(text):
        first = "day" if order == "dmy" else "month"
        raise ValueError(f"the time {text!r} is not a valid date and time with the {first} first")
    try:
        count = sheet.number(row, "time")
    except ValueError:
        if re.fullmatch(r"[+-]?\d+[.,]\d+", text):
            raise  # it has two readings, and the message gives both
        count = None
    if count is None or not math.isfinite(count):
        raise ValueError(
            f"the time {text!r} is not seconds, a time of day such as 12:30, or a valid date and "
            "time such as 2025-06-21T12:30:00+02:00"
        )
    unit_s = seconds_per_unit(sheet.header[sheet.columns["time"]]) or 1.0
    return _Moment(row.number, _Kind.SECONDS, count * unit_s, text)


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
