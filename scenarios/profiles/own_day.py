"""The steps of one day of a source's own shapes. Its plant knows what happens in them."""

import math

import numpy as np

from scenarios.errors import InputError
from scenarios.feeder import Feeder
from scenarios.profiles.profile import Profile, clock_label, refuse_too_many


def own_day(
    feeder: Feeder,
    day: str,
    step_s: float | None,
    window_s: tuple[float, float],
    is_online: bool = False,
) -> Profile:
    """A row of a table holds from its time on. OpenDSS solves each step at its end.

    On line, time runs through each step, so a step's time is always its start.
    """
    shapes = feeder.shapes
    assert shapes
    day_start_s, step_s = shapes.start_of(day, feeder.name), step_s or shapes.step_s
    start_s, end_s = window_s
    if shapes.mode:
        count = math.floor((end_s - start_s) / step_s + 1e-6)
        start_s += 0.0 if is_online else step_s
    else:
        end_s = min(end_s, shapes.span_s - day_start_s)
        count = math.ceil((end_s - start_s) / step_s - 1e-6)
    if count < 1:
        raise InputError(
            f"{feeder.name}: no step of {step_s:g} s fits into that part of its shapes; change "
            "--hours or --step"
        )
    refuse_too_many(count, step_s)
    times_s, ones = tuple(start_s + step * step_s for step in range(count)), np.ones(len(feeder))
    return Profile(
        name=f"its own day {day}",
        feeder=feeder,
        times_s=times_s,
        durations_s=(*[step_s] * (count - 1), step_s if shapes.mode else end_s - times_s[-1]),
        labels=tuple(map(clock_label, times_s)),
        multipliers=lambda _: (ones, ones),
        notes=shapes.notes,
        own_start_s=day_start_s,
    )
