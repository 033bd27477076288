"""What the charts need to know of a feeder, worked out once, and of its state."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

from coordinator.report.page import Plotly
from coordinator.report.style import axis, label, plotted
from coordinator.report.views.tree_layout import TreeLayout, lay_out, longest_runs
from coordinator.results.grid import GridState
from coordinator.results.result import LIMIT_TOLERANCE_PU, LinkResult
from coordinator.results.track import NONE, Snapshot
from protocol.local import NO_PARENT
from scenarios.feeder import Feeder
from scenarios.flow import Flow
from scenarios.records import OVERLOADED_PERCENT

# Below this share of the longest distance, a voltage level would vanish on a linear axis.
MIN_LEVEL_SHARE = 0.1

Value = TypeVar("Value")


@dataclass(frozen=True, kw_only=True)
class FeederState:
    """The feeder at the end of a run, or at one step of a profile."""

    algorithm: str
    states: Mapping[str, GridState] = field(default_factory=dict)  # by controller
    when: str = ""  # for captions, as " at 12:30:00"
    lost_bus: str | None = None
    links: Sequence[LinkResult] = ()  # those with faults so far

    @property
    def snapshots(self) -> dict[str, Snapshot]:
        return {key: state.snapshot for key, state in self.states.items()}

    @property
    def flows(self) -> dict[str, Flow]:
        """Of the controllers under which the voltage does not collapse."""
        return {key: state.flow for key, state in self.states.items() if state.flow}

    @property
    def own(self) -> Snapshot | None:
        """The agents', once they have setpoints."""
        return self.snapshots.get(self.algorithm)

    @property
    def shown(self) -> str:
        """The controller of the views that have room for only one."""
        return self.algorithm if self.own else NONE


class Sketch:
    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        self.buses = feeder.local_data
        self.labels = [label(bus.name) for bus in self.buses]
        self.fed_ids = [i for i, parent in enumerate(feeder.parent_ids) if parent != NO_PARENT]
        self._limited_ids = feeder.limited_ids
        levels = Counter(self.buses[i].v_nom_kv for i in self.fed_ids or feeder.substation_ids)
        self.reference_kv = levels.most_common(1)[0][0]
        self._several_levels = len({bus.v_nom_kv for bus in self.buses}) > 1

    @cached_property
    def distances_ohm(self) -> list[float]:
        """The sum of |Z| from the substation, referred to the commonest voltage level."""
        distances = [0.0] * len(self.buses)
        for bus_id in self.feeder.downward_ids:
            if (parent_id := self.feeder.parent_ids[bus_id]) != NO_PARENT:
                bus = self.buses[bus_id]
                z_pu_per_kva = math.hypot(bus.r_pu_per_kw, bus.x_pu_per_kvar)
                distances[bus_id] = distances[parent_id] + z_pu_per_kva * 1e3 * self.reference_kv**2
        return distances

    @cached_property
    def _log_floor_ohm(self) -> float | None:
        """Where a logarithmic distance axis starts, if the levels call for one."""
        reach_ohm: dict[float, float] = {}
        for bus, distance in zip(self.buses, self.distances_ohm, strict=True):
            if distance:
                reach_ohm[bus.v_nom_kv] = max(reach_ohm.get(bus.v_nom_kv, 0.0), distance)
        if reach_ohm and min(reach_ohm.values()) < MIN_LEVEL_SHARE * max(reach_ohm.values()):
            return min(reach_ohm.values()) / 30
        return None

    @cached_property
    def x(self) -> list[float | None]:
        """Each bus's place on `distance_axis`."""
        return plotted(max(distance, self._log_floor_ohm or 0.0) for distance in self.distances_ohm)

    @property
    def distance_axis(self) -> Plotly:
        referred = f" referred to {self.reference_kv:g} kV" if self._several_levels else ""
        scale = {"type": "log", "dtick": 1} if self._log_floor_ohm else {"type": "linear"}
        return axis(f"electrical distance, Ω{referred}", **scale)

    @cached_property
    def limits_pu(self) -> tuple[float, float] | None:
        """The lower and upper limit, if all buses have the same."""
        found = {(self.buses[i].v_min_pu, self.buses[i].v_max_pu) for i in self.fed_ids}
        return found.pop() if len(found) == 1 else None

    @cached_property
    def inverter_ids(self) -> list[int]:
        """The nearest first."""
        ids = (i for i, bus in enumerate(self.buses) if bus.rating_kva)
        return sorted(ids, key=self.distances_ohm.__getitem__)

    @cached_property
    def tree(self) -> TreeLayout:
        return lay_out(self.feeder)

    @cached_property
    def _stroke_ids(self) -> list[int | None]:
        ids: list[int | None] = []
        for run in longest_runs(self.feeder):
            parent_id = self.feeder.parent_ids[run[0]]
            ids += [*run, None] if parent_id == NO_PARENT else [parent_id, *run, None]
        return ids

    def along_lines(self, values: Sequence[Value]) -> list[Value | None]:
        """Per-bus values in an order that traces every line, with None to lift the pen."""
        return [None if bus_id is None else values[bus_id] for bus_id in self._stroke_ids]

    def short_labels(self, ids: Sequence[int]) -> list[str]:
        return [label(self.buses[i].name, max_chars=12) for i in ids]

    def below_ids(self, v_pu: Sequence[float]) -> list[int]:
        """A three-phase bus that no limit holds has the voltage 0."""
        return [
            i
            for i in self._limited_ids
            if 0 < v_pu[i] < self.buses[i].v_min_pu - LIMIT_TOLERANCE_PU
        ]

    def above_ids(self, v_pu: Sequence[float]) -> list[int]:
        return [
            i for i in self._limited_ids if v_pu[i] > self.buses[i].v_max_pu + LIMIT_TOLERANCE_PU
        ]

    def outside_ids(self, v_pu: Sequence[float] | None) -> list[int]:
        return self.below_ids(v_pu) + self.above_ids(v_pu) if v_pu else []

    def overloaded_ids(self, snapshot: Snapshot | None) -> list[int]:
        """The buses whose line from the parent is overloaded."""
        percent = snapshot.loading_percent if snapshot else None
        return [i for i in self.fed_ids if percent and (percent[i] or 0.0) > OVERLOADED_PERCENT]
