"""A summer day on which the shadows of clouds travel from the substation to the feeder's ends.

The day is a function of continuous time, so one seed gives the same weather at any step length
and in any window of hours.
"""

import math
import random

import numpy as np

from protocol.local import NO_PARENT
from scenarios.feeder import Feeder
from scenarios.profiles.profile import DEFAULT_STEP_S, Profile, clock_label, refuse_too_many
from scenarios.shapes import DAY_S, SUNRISE_S, SUNSET_S, clear_sky
from scenarios.tree import Vector

# Households, by the hour: low while the sun is high, with the feeder's own load in the evening.
LOAD_HOURS = (0.0, 4.0, 6.0, 7.5, 10.0, 14.0, 16.5, 19.0, 21.0, 24.0)
LOAD_SHARES = (0.45, 0.33, 0.42, 0.68, 0.5, 0.48, 0.62, 1.0, 0.88, 0.45)
# Each bus's load wanders by itself, so that no two steps are alike even at night.
WANDER, WANDER_PERIODS_S = 0.12, (900.0, 5400.0)

CLEAR_SPELLS_S = (120.0, 1500.0)
CROSSINGS_S = (180.0, 600.0)  # for a shadow's edge to pass along the whole feeder
WIDTHS = (0.3, 1.5)  # in lengths of the feeder
OPACITIES = (0.4, 0.8)
EDGE = 0.08  # the half-shade, in lengths of the feeder


def cloudy_day(
    feeder: Feeder,
    seed: int = 0,
    step_s: float = DEFAULT_STEP_S,
    window_s: tuple[float, float] = (0.0, DAY_S),
) -> Profile:
    """The feeder's own PV power is that of a clear noon, and its own load the evening's."""
    start_s, end_s = window_s
    count = max(math.ceil((end_s - start_s) / step_s - 1e-6), 1)
    refuse_too_many(count, step_s)
    times_s = tuple(start_s + step * step_s for step in range(count))
    weather = _Weather(feeder, seed)
    has_pv = any(bus.has_pv for bus in feeder.buses)
    return Profile(
        name="cloudy day",
        feeder=feeder,
        times_s=times_s,
        durations_s=(*[step_s] * (count - 1), end_s - times_s[-1]),
        labels=tuple(map(clock_label, times_s)),
        multipliers=lambda step: (weather.load(times_s[step]), weather.pv(times_s[step])),
        notes=() if has_pv else ("No bus has p_pv_kw, so only the loads change over the day.",),
    )


class _Weather:
    def __init__(self, feeder: Feeder, seed: int) -> None:
        self._places = _places(feeder)
        clouds = _draw_clouds(random.Random(f"clouds, seed {seed}"))
        self._arrivals_s, self._crossings_s, self._widths, self._opacities = np.array(clouds).T
        rng = random.Random(f"loads, seed {seed}")
        wander = [(rng.uniform(*WANDER_PERIODS_S), rng.random()) for _ in feeder.buses]
        self._periods_s, self._phases = np.array(wander).T

    def load(self, time_s: float) -> Vector:
        wander = np.sin(math.tau * (time_s / self._periods_s + self._phases))
        share = float(np.interp(time_s / 3600.0, LOAD_HOURS, LOAD_SHARES))
        load: Vector = share * (1.0 + WANDER * wander)
        return load

    def pv(self, time_s: float) -> Vector:
        behind_front = (time_s - self._arrivals_s) / self._crossings_s - self._places[:, None]
        inside = np.minimum(behind_front, self._widths - behind_front)
        shade = self._opacities * np.clip(inside / EDGE, 0.0, 1.0)
        pv: Vector = clear_sky(time_s) * (1.0 - shade).prod(axis=1)
        return pv


def _draw_clouds(rng: random.Random) -> list[tuple[float, float, float, float]]:
    clouds, time_s = [], SUNRISE_S
    while (time_s := time_s + rng.uniform(*CLEAR_SPELLS_S)) < SUNSET_S:
        crossing_s, width = rng.uniform(*CROSSINGS_S), rng.uniform(*WIDTHS)
        clouds.append((time_s, crossing_s, width, rng.uniform(*OPACITIES)))
        time_s += crossing_s * width
    return clouds


def _places(feeder: Feeder) -> Vector:
    """0 at a substation and 1 at the furthest bus, counting lines: a feeder has no map."""
    depths = np.zeros(len(feeder))
    for bus_id in feeder.downward_ids:
        if (parent_id := feeder.parent_ids[bus_id]) != NO_PARENT:
            depths[bus_id] = depths[parent_id] + 1.0
    places: Vector = depths / depths.max()
    return places
