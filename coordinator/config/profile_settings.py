"""The options that only `track` has."""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from functools import partial
from typing import Any

from coordinator.config.options import T, accepted, names_by_key, option, options_of
from coordinator.config.settings import AGENTS, PLANT, PROFILE, Settings
from scenarios.curve import CATEGORY_B, Curve
from scenarios.formats.sheets.records import table_or_path
from scenarios.profiles.dates import DATE_ORDERS
from scenarios.profiles.times import MIN_STEP_S
from scenarios.shapes import DAY_S

_profile = partial(option, group=PROFILE)
_plant = partial(option, group=PLANT)


# fmt: off
@dataclass(frozen=True)
class ProfileSettings:
    profile: str | Sequence[Mapping[str, Any]] | None = _profile(
        None, str, "Columns time, load and pv, and load:BUS or pv:BUS.",
        metavar="FILE.csv", unset="a seeded cloudy day", path=True, check=table_or_path)
    step_s: float | None = _profile(
        None, float, "Seconds per step of the cloudy day, or of --day.",
        flag="step", metavar="S", unset="60, or the source's own",
        at_least=MIN_STEP_S, at_most=DAY_S)
    hours: str | None = _profile(
        None, str, "A part of either day: 10-14 or 11:30-12:15.",
        metavar="FROM-TO", unset="all of it")
    date_order: str | None = _profile(
        None, str, "Whether 01/02/2025 in a profile has its day or its month first.",
        choices=DATE_ORDERS, unset="as its rows show")
# fmt: on


def _any_source(source: Any) -> Any:
    """Take any value as a source. Loading it tells whether it is one."""
    return os.fspath(source) if isinstance(source, os.PathLike) else source


def _a_day(given: Any) -> str:
    text = str(given.date() if isinstance(given, datetime) else given).strip()
    with suppress(ValueError):
        return text if re.fullmatch("[1-9][0-9]{0,5}", text) else str(date.fromisoformat(text))
    raise ValueError(f"must be a number from 1, or a date such as 2016-06-21, not {given!r:.60}")


def _a_curve(given: Any) -> str:
    """As text. Python may give the points as pairs instead."""
    with suppress(TypeError, ValueError):
        given = given if isinstance(given, str) else ",".join(f"{v}:{q}" for v, q in given)
    Curve.parsed(str(given))
    return str(given)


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
        None, str, "What the inverter of an agent that is late, down or cut off does.",
        choices=("volt-var",), unset="keep its setpoint, or follow the local policy")
    day: str | None = _profile(
        None, str, "Follow that day of the source's own shapes or profiles, from 1.",
        metavar="N|DATE", check=_a_day)
    volt_var: str | None = _plant(
        None, str, "The Volt-VAr curve, in per unit of voltage and of the rating.",
        metavar="V:Q,V:Q,…", unset="IEEE 1547's, category B", check=_a_curve)
    warm_up_s: float | None = _profile(
        None, float, "Let a controller run this long on the first row's values, unscored.",
        flag="warm-up", metavar="S", unset="0", at_least=0, at_most=DAY_S)
    switch_price_kwh: float | None = _plant(
        None, float, "What one tap step or switching by the agents costs.",
        flag="switch-price", metavar="KWH", unset="1", at_least=0, at_most=1e6)
    # fmt: on

    @property
    def curve(self) -> Curve:
        return Curve.parsed(self.volt_var) if self.volt_var else CATEGORY_B

    def acting(self, settings: Settings) -> frozenset[str]:
        """The kinds of position that the source's own controls move.

        Those that the agents set are, for the baselines, as they would be without that flag.
        """
        usual = "own" if self.day or settings.is_online else "frozen"
        modes = {"tap": settings.taps, "capacitor": settings.capacitors}
        given = {kind: usual if x in (None, AGENTS) else x for kind, x in modes.items()}
        return frozenset(kind for kind, mode in given.items() if mode == "own")

    @property
    def has_plant(self) -> bool:
        """Whether the plant is told apart from the agents' model, even if the two are alike."""
        given = self.plant, self.model_error, self.noise_pu
        return self.feedback or any(each is not None for each in given)


TRACK_RECORDS = (ProfileSettings, PlantSettings)
TRACK_OPTIONS = options_of(ProfileSettings) | options_of(PlantSettings)


def split_off_track_options(options: dict[str, Any], source: str) -> dict[str, Any]:
    """Remove the options that only `track` has, and return those that are given, checked."""
    taken: dict[str, Any] = {}
    for record in TRACK_RECORDS:
        keys = [key for key in options if str(key).replace("-", "_") in names_by_key(record)]
        taken |= accepted(record, {key: options.pop(key) for key in keys}, source)
    return taken


def record_from(kind: type[T], values: Mapping[str, Any]) -> T:
    """A record with those of the values that are its fields."""
    return kind(**{name: values[name] for name in options_of(kind) if name in values})
