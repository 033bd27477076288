"""A source's own course over time: OpenDSS's load shapes, or a pandapower net's time series."""

import math
import re
from datetime import date
from typing import NamedTuple

from scenarios.errors import InputError

DAY_S = 86_400.0
SUNRISE_S, SUNSET_S = 5 * 3600.0, 19 * 3600.0
PLACED_NOTE = "The PV that --pv-share placed has no shape in the source, and follows a clear day."


class Shapes(NamedTuple):
    step_s: float
    span_s: float  # of the longest
    mode: str = ""  # OpenDSS's: daily or yearly
    first_date: date | None = None
    notes: tuple[str, ...] = ()  # what to mind when they are followed

    def start_of(self, day: str, source: str) -> float:
        """The seconds before a day, which is a number from 1 or a date."""
        if day.isdecimal():
            number = int(day)
        else:
            # Shapes without a calendar begin with the year.
            given = date.fromisoformat(day)
            number = 1 + (given - (self.first_date or given.replace(month=1, day=1))).days
        if number < 1 or (not self._repeat and (number - 1) * DAY_S >= self.span_s):
            first = f" from {self.first_date}" if self.first_date else ""
            days = f"days 1 to {math.ceil(self.span_s / DAY_S):,}{first}"
            raise InputError(f"{source}: --day {day} is not in its shapes, which cover {days}")
        return (number - 1) * DAY_S

    def time_of(self, hour: str, source: str) -> float:
        """The seconds up to an hour, such as 18 or 12:30."""
        time_s = seconds_of_hour(hour)
        # OpenDSS's last value stands at the end of the span, and a table's before it.
        if not self._repeat and (time_s > self.span_s if self.mode else time_s >= self.span_s):
            hours = f"{self.span_s / 3600:,g} hours"
            raise InputError(f"{source}: --at {hour} is not in its shapes, which cover {hours}")
        return time_s

    @property
    def _repeat(self) -> bool:
        """Whether every day is the same, as with OpenDSS's shapes of a day or less."""
        return bool(self.mode) and self.span_s <= DAY_S


def seconds_of_hour(text: str) -> float:
    """Raises ValueError unless the text is like 18, 18.5 or 12:30."""
    if not (found := re.fullmatch(r"(\d{1,6})(?:(\.\d+)|:([0-5]\d)(?::([0-5]\d))?)?", text)):
        raise ValueError(f"must be an hour, as 18 or 12:30, not {text!r:.60}")
    hours, fraction, minutes, seconds = (float(part or 0) for part in found.groups())
    return 3600.0 * (hours + fraction) + 60.0 * minutes + seconds


def clear_sky(time_s: float) -> float:
    """The sun on a clear summer day, as a share of its noon."""
    if not SUNRISE_S < (of_day_s := time_s % DAY_S) < SUNSET_S:
        return 0.0
    return float(math.sin(math.pi * (of_day_s - SUNRISE_S) / (SUNSET_S - SUNRISE_S)) ** 1.5)
