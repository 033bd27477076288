"""A profile: one feeder at a series of times."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, replace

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

    def __len__(self) -> int:
        return len(self.times_s)

    def step_at(self, time_s: float) -> int:
        return max(bisect_right(self.times_s, time_s) - 1, 0)

    def feeder_at(self, step: int) -> Feeder:
        """Loads keep their power factor, and PV stops at its inverter's rating."""
        loads, pvs = self.multipliers(step)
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

    def clipped_kw(self, step: int) -> float:
        """The PV power that the inverters' ratings cut off."""
        pv_kw, rating_kva = np.array([(b.p_pv_kw, b.s_inverter_kva) for b in self.feeder.buses]).T
        return float(np.maximum(pv_kw * self.multipliers(step)[1] - rating_kva, 0.0).sum())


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
