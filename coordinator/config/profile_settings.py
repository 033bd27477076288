"""The options that only `track` has."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from coordinator.config.options import option
from coordinator.config.settings import PROFILE
from scenarios.formats.sheets.records import table_or_path
from scenarios.profiles.dates import DATE_ORDERS
from scenarios.profiles.profile import DAY_S
from scenarios.profiles.times import MIN_STEP_S

_profile = partial(option, group=PROFILE)


# fmt: off
@dataclass(frozen=True)
class ProfileSettings:
    profile: str | Sequence[Mapping[str, Any]] | None = _profile(
        None, str, "Columns time, load and pv, and load:BUS or pv:BUS.",
        metavar="FILE.csv", unset="a seeded cloudy day", path=True, check=table_or_path)
    step_s: float | None = _profile(
        None, float, "Seconds per step of the cloudy day.",
        flag="step", metavar="S", unset="60", at_least=MIN_STEP_S, at_most=DAY_S)
    hours: str | None = _profile(
        None, str, "A part of the cloudy day: 10-14 or 11:30-12:15.",
        metavar="FROM-TO", unset="all of it")
    date_order: str | None = _profile(
        None, str, "Whether 01/02/2025 in a profile has its day or its month first.",
        choices=DATE_ORDERS, unset="as its rows show")
# fmt: on
