"""An operating point of either kind of feeder."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from protocol.local import NO_PARENT
from protocol.measurement import PhaseReading
from scenarios.feeder import Feeder
from scenarios.records import OVERLOADED_PERCENT, InverterOutput, Loading, NodeVoltage
from scenarios.tree import Vector


@dataclass(frozen=True, eq=False)
class Flow:
    """An operating point. The fields are in bus order; a three-phase one has more, by node.

    `p_kw` and `q_kvar` flow into the line that feeds a bus; at a substation they are all that it
    supplies. `loading_percent` is that line's current against its rating, at the worse end, and
    NaN where it has none. It is None without any ratings, and in the linear model.
    """

    v_pu: Vector
    p_kw: Vector
    q_kvar: Vector
    loss_kw: float
    loading_percent: Vector | None = None

    nouns: ClassVar[str] = "buses"  # what the monitored voltages are of

    @property
    def feeder(self) -> Feeder:
        """The feeder that it was solved on. It is no field, so a flow converts to plain numbers."""
        feeder: Feeder = vars(self)["feeder"]
        return feeder

    @property
    def held_pu(self) -> Vector:
        """The monitored voltages: one for each bus, or on three phases for each node."""
        return self.v_pu

    @property
    def held_bus_ids(self) -> Sequence[int]:
        return range(len(self.v_pu))

    def held_label(self, index: int) -> str:
        return f"bus {self.feeder.buses[index].name!r}"

    @cached_property
    def limits_pu(self) -> Vector:
        """The lower and the upper limits of `held_pu`, which are infinite at a substation."""
        tree = self.feeder.arrays
        limits_pu: Vector = tree.limits_pu[:, tree.positions]
        return limits_pu

    @property
    def allowed_pu(self) -> Vector:
        """The nearest to `held_pu` that is within the limits."""
        return self.held_pu.clip(*self.limits_pu)

    @property
    def excess_pu(self) -> Vector:
        """How far each of `held_pu` is outside its limits."""
        return np.abs(self.held_pu - self.allowed_pu)

    @property
    def v_min_pu(self) -> float:
        return float(self.held_pu.min())

    @property
    def v_max_pu(self) -> float:
        return float(self.held_pu.max())

    @property
    def mean_v_pu(self) -> Vector:
        """For each bus, the mean of its monitored voltages, or 0 without any."""
        ids, count = self.held_bus_ids, len(self.feeder)
        mean_pu: Vector = np.bincount(ids, self.held_pu, count) / np.bincount(
            ids, None, count
        ).clip(1)
        return mean_pu

    @property
    def control_v_pu(self) -> Vector:
        """The voltage that each control measures."""
        return self.v_pu

    @cached_property
    def bought_kw(self) -> float:
        """What the substations supply."""
        return float(self.p_kw[list(self.feeder.substation_ids)].sum())

    @property
    def max_loading_percent(self) -> float | None:
        return None if self.loading_percent is None else float(np.nanmax(self.loading_percent))

    @property
    def loadings(self) -> tuple[Loading, ...]:
        """Every line and transformer that has a rating."""
        percents = [] if self.loading_percent is None else self.loading_percent.tolist()
        return tuple(
            Loading(f"the line from bus {bus.parent!r} to bus {bus.name!r}", bus_id, percent, 0.0)
            for bus_id, (bus, percent) in enumerate(zip(self.feeder.buses, percents, strict=False))
            if percent == percent
        )

    @property
    def overloads(self) -> list[Loading]:
        """Those of `loadings` that are above their ratings, the worst first."""
        over = (each for each in self.loadings if each.percent > OVERLOADED_PERCENT)
        return sorted(over, key=lambda each: -each.percent)

    @property
    def nodes(self) -> tuple[NodeVoltage, ...]:
        return ()

    @property
    def held_nodes(self) -> list[NodeVoltage]:
        """Those of `nodes` that are monitored, in the order of `held_pu`."""
        return [node for node in self.nodes if node.held_pu is not None]

    @property
    def inverters(self) -> tuple[InverterOutput, ...]:
        return ()

    @property
    def unbalance_percent(self) -> Vector:
        """For each bus, its negative over its positive sequence; NaN without three phases."""
        return np.full(len(self.v_pu), np.nan)

    @property
    def worst_unbalance(self) -> tuple[str, float] | None:
        """The bus with the most unbalance, and its percentage."""
        if np.isnan(percent := self.unbalance_percent).all():
            return None
        return self.feeder.buses[int(np.nanargmax(percent))].name, float(np.nanmax(percent))

    def phase_readings(self) -> list[tuple[PhaseReading, ...]]:
        """What each bus measures at each of its nodes."""
        feeder, v_pu = self.feeder, self.v_pu.tolist()
        entering = list(zip(self.p_kw.tolist(), self.q_kvar.tolist(), strict=True))
        readings: list[tuple[PhaseReading, ...]] = []
        for bus, parent_id, child_ids, v, (p, q) in zip(
            feeder.local_data, feeder.parent_ids, feeder.child_ids, v_pu, entering, strict=True
        ):
            if parent_id != NO_PARENT:
                current_sq = (p * p + q * q) / (bus.ratio_sq * v_pu[parent_id] ** 2)
                p, q = p - bus.r_pu_per_kw * current_sq, q - bus.x_pu_per_kvar * current_sq
            readings.append((PhaseReading(0, v, 0.0, p, q, tuple(entering[i] for i in child_ids)),))
        return readings
