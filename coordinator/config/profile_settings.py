"""The options that only `track` has."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from coordinator.config.options import T, accepted, names_by_key, option, options_of
from coordinator.config.settings import PLANT, PROFILE
from scenarios.formats.sheets.records import table_or_path
from scenarios.profiles.dates import DATE_ORDERS
from scenarios.profiles.profile import DAY_S
from scenarios.profiles.times import MIN_STEP_S

_profile = partial(option, group=PROFILE)
_plant = partial(option, group=PLANT)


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


def _any_source(source: Any) -> Any:
    """Take any value as a source. Loading it tells whether it is one."""
    return os.fspath(source) if isinstance(source, os.PathLike) else source


# fmt: off
@dataclass(frozen=True, eq=False)
class PlantSettings:
    plant: Any = _plant(  # noqa: RUF009 (it returns a field)
        None, str, "The grid as it really is: the same buses, with other impedances or loads.",
        metavar="SOURCE", unset="the feeder itself", path=True, check=_any_source)
    model_error: float | None = _plant(
        None, float, "Real lines are longer by a seeded share from 0 to X; below 0, shorter.",
        metavar="X", unset="0", at_least=-1, at_most=10)
    noise_pu: float | None = _plant(
        None, float, "Standard deviation of each voltage measurement.",
        flag="noise", metavar="PU", unset="0", at_least=0, at_most=0.1)
    feedback: bool = _plant(False, bool, "Each agent corrects its model from its measured voltage.")
    fallback: str | None = _plant(
        None, str, "What the inverter of an agent that is late or cut off does.",
        choices=("volt-var",), unset="keep its setpoint, or follow the local policy")
    # fmt: on

    @property
    def has_plant(self) -> bool:
        """Whether the plant is told apart from the agents' model, even if the two are alike."""
        given = self.plant, self.model_error, self.noise_pu
        return self.feedback or any(each is not None for each in given)


TRACK_RECORDS = (ProfileSettings, PlantSettings)
TRACK_OPTIONS = options_of(ProfileSettings) | options_of(PlantSettings)


def take_track_options(options: dict[str, Any]) -> dict[str, Any]:
    """Remove the options that only `track` has, and return those that are given, checked."""
    taken: dict[str, Any] = {}
    for record in TRACK_RECORDS:
        keys = [key for key in options if key in names_by_key(record)]
        taken |= accepted(record, {key: options.pop(key) for key in keys}, "options")
    return taken


def record_from(kind: type[T], values: Mapping[str, Any]) -> T:
    """A record with those of the values that are its fields."""
    return kind(**{name: values[name] for name in options_of(kind) if name in values})
