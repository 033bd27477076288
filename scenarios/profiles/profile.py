"""A profile: one feeder at a series of times."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from scenarios.errors import InputError
from scenarios.feeder import Feeder
from scenarios.tree import Vector

MAX_STEPS = 100_000
DEFAULT_STEP_S = 60.0


@dataclass(frozen=True, eq=False)
class Profile:
    """Each step holds its loads and PV from its time, for its duration."""

    name: str
    feeder: Feeder
    times_s: tuple[float, ...]
    durations_s: tuple[float, ...]
    labels: tuple[str, ...]
    # A step's multipliers of load and of PV, per bus. On demand, since all of them may not fit.
    multipliers: Callable[[int], tuple[Vector, Vector]]
    notes: tuple[str, ...] = ()
    # For a day of the source's own shapes, the seconds before it. The multipliers are then all 1.
    own_start_s: float | None = None
    # If load and PV move linearly, the profile between whose rows they do.
    rows: "Profile | None" = None

    def __len__(self) -> int:
        return len(self.times_s)

    def step_at(self, time_s: float) -> int:
        return max(bisect_right(self.times_s, time_s) - 1, 0)

    def multipliers_at(self, time_s: float) -> tuple[Vector, Vector]:
        if not (rows := self.rows):
            return self.multipliers(self.step_at(time_s))
        first = rows.step_at(time_s)
        loads, pvs = rows.multipliers(first)
        if first + 1 == len(rows) or time_s <= rows.times_s[first]:
            return loads, pvs
        share = (time_s - rows.times_s[first]) / (rows.times_s[first + 1] - rows.times_s[first])
        next_loads, next_pvs = rows.multipliers(first + 1)
        return loads + share * (next_loads - loads), pvs + share * (next_pvs - pvs)

    def sampled(self, count: int) -> "Profile":
        """A profile that moves linearly, with a step in the middle of each part of these steps."""
        steps = list(zip(self.times_s, self.durations_s, strict=True))
        times_s = tuple(at + (i + 0.5) * span / count for at, span in steps for i in range(count))
        return replace(
            self,
            times_s=times_s,
            durations_s=tuple(span / count for _, span in steps for _ in range(count)),
            labels=tuple(label for label in self.labels for _ in range(count)),
            rows=replace(self, multipliers=lru_cache(4)(self.multipliers)),
        )

    @property
    def first_s(self) -> float:
        """Before this time, as during a warm-up, everything stands as it does then."""
        return (self.rows or self).times_s[0]

    def feeder_at(self, time_s: float) -> Feeder:
        """Loads keep their power factor, and PV stops at its inverter's rating."""
        loads, pvs = self.multipliers_at(time_s)
        return self.feeder.with_buses(
            replace(
                bus,
                p_load_kw=bus.p_load_kw * load,
                q_load_kvar=bus.q_load_kvar * load,
                p_pv_kw=min(bus.p_pv_kw * pv, bus.s_inverter_kva),
                p_pv_fixed_kw=bus.p_pv_fixed_kw * pv,
                p_z_load_kw=bus.p_z_load_kw * load,
                q_z_load_kvar=bus.q_z_load_kvar * load,
            )
            for bus, load, pv in zip(self.feeder.buses, loads.tolist(), pvs.tolist(), strict=True)
        )

    def clipped_kw(self, time_s: float) -> float:
        """The PV power that the inverters' ratings cut off."""
        pv_kw, rating_kva = np.array([(b.p_pv_kw, b.s_inverter_kva) for b in self.feeder.buses]).T
        return float(np.maximum(pv_kw * self.multipliers_at(time_s)[1] - rating_kva, 0.0).sum())


def refuse_too_many(count: int, step_s: float) -> None:
    if count > MAX_STEPS:
        raise InputError(
            f"--step {step_s:g} gives {count:,} steps, and the limit is {MAX_STEPS:,}; "
            "take longer steps or fewer --hours"
        )


def clock_label(time_s: float) -> str:
    """A time of day as 12:30:00, with the fraction of a second if there is one."""
    seconds, milliseconds = divmod(round(1000 * time_s), 1000)
    fraction = f".{milliseconds:03}" if milliseconds else ""
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}{fraction}"
