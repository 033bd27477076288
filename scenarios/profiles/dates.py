"""Dates and times of day, as spreadsheets and loggers write them in English and German."""

import re
from contextlib import suppress
from datetime import datetime, timedelta

DATE_ORDERS = ("dmy", "mdy")

_MONTHS = (
    *("january januar jänner", "february februar", "march märz maerz mrz", "april", "may mai"),
    *("june juni", "july juli", "august", "september", "october oktober", "november"),
    "december dezember",
)
_CLOCK = re.compile(
    r"(\d{1,3})(?::([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?|(?=\s*[ap]))\s*(?:([ap])\.?\s?m\.?|uhr)?",
    re.I,
)
_WEEKDAY = r"(?:(?:mo|tu|we|th|fr|sa|su|di|mi|do|so)[a-z]*\.?,?\s+)?"
_YEAR, _NAME = r"(?P<year>\d{4}|\d\d)", r"(?P<name>[^\W\d_]{3,9})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_DATES = [
    re.compile(rf"{_WEEKDAY}{date}(?:(?:T|,?\s+(?:at\s|um\s)?)(?P<rest>.+))?", re.I)
    for date in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        rf"(?P<one>\d\d?)[-/.]\s?(?P<two>\d\d?)[-/.]\s?{_YEAR}",
        rf"{_DAY}[-/\s]*{_NAME}[-/,\s]*{_YEAR}",
        rf"{_NAME}[-/\s]*{_DAY}[-/,\s]+{_YEAR}",
        rf"(?P<year>\d{{4}})[-/\s]{_NAME}[-/\s]{_DAY}",
    )
]
_ZONE = re.compile(r"(.*?)\s*(?:(?:UTC|GMT)?\s*([+-]\d\d(?::?\d\d)?)|(Z|UTC|GMT))?", re.I)


def clock_seconds(text: str) -> float | None:
    """The seconds since midnight of 12:30, 12:30:15 or 1:30 PM; None for anything else."""
    if not (clock := _CLOCK.fullmatch(text)):
        return None
    hours = int(clock[1])
    if clock[4]:
        if not 1 <= hours <= 12:
            return None
        hours = hours % 12 + (12 if clock[4].lower() == "p" else 0)
    return 3600.0 * hours + 60.0 * int(clock[2] or 0) + float((clock[3] or "0").replace(",", "."))


def needs_order(text: str) -> bool:
    """Whether day and month are both numbers before the year, which countries order differently."""
    return bool(_DATES[1].fullmatch(text))


def timestamp(text: str, order: str) -> datetime | None:
    """None if the text is no valid date, with or without a time and a zone."""
    found = next(filter(None, (date.fullmatch(text) for date in _DATES)), None)
    with suppress(ValueError, OverflowError):
        if found:
            return _from_parts(found.groupdict(), order)
        # Python would read 20250621 as a date, and here it is seconds.
        return datetime.fromisoformat(text) if "T" in text else None
    return None


def _from_parts(parts: dict[str, str], order: str) -> datetime | None:
    if "one" in parts:
        day, month = (parts["one"], parts["two"])[:: 1 if order == "dmy" else -1]
    else:
        day, month = parts["day"], parts.get("month") or _month_of(parts["name"])
    year = parts["year"] if len(parts["year"]) == 4 else f"20{parts['year']}"
    zoned = _ZONE.fullmatch(parts["rest"] or "0:00")
    if zoned is None:
        return None
    clock, zone = zoned[1], zoned[2] or ("Z" if zoned[3] else "")
    date = f"{year}-{month:0>2}-{day:0>2}"
    if (time_s := clock_seconds(clock)) is None:
        return datetime.fromisoformat(f"{date}T{clock:0>2}{zone}")
    # Meters close a day with 24:00.
    midnight = datetime.fromisoformat(f"{date}T00:00{zone}")
    return midnight + timedelta(seconds=time_s) if time_s <= 86_400.0 else None


def _month_of(name: str) -> str:
    for number, names in enumerate(_MONTHS, start=1):
        if any(each.startswith(name.lower()) for each in names.split()):
            return str(number)
    raise ValueError(name)
