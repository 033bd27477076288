"""What the grid does at given setpoints."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from coordinator.results.result import OperatingPoint
from coordinator.results.track import Snapshot
from protocol.setpoints import Setpoints
from scenarios.feeder import Feeder
from scenarios.flow import Flow
from scenarios.models import flow_at


@dataclass(frozen=True, eq=False)
class GridState:
    """A feeder at one moment, under one controller's setpoints."""

    feeder: Feeder
    setpoints: Setpoints
    flow: Flow | None  # None if the voltage collapses
    positions: Mapping[str, int] = field(default_factory=dict)  # as in `Plant`

    @classmethod
    def at(cls, feeder: Feeder, setpoints: Setpoints) -> "GridState":
        return cls(feeder, setpoints, flow_at(feeder, setpoints))

    @cached_property
    def point(self) -> OperatingPoint:
        """Its figures for the whole feeder."""
        return point_of(self.flow, math.fsum(self.feeder.bus_totals(self.setpoints)[1]))

    @cached_property
    def snapshot(self) -> Snapshot:
        """Its figures for each bus."""
        flow, loadings = self.flow, None
        if flow and flow.loading_percent is not None:
            loadings = tuple(None if math.isnan(x) else x for x in flow.loading_percent.tolist())
        # Released programs pass a snapshot's kvar to `by_control`.
        q_kvar, kw = self.feeder.by_bus(self.setpoints.q_kvar, self.setpoints.curtailed_kw or None)
        return Snapshot(
            q_kvar if isinstance(q_kvar, tuple) else tuple(q_kvar),
            tuple(flow.v_pu.tolist()) if flow else None,
            tuple(kw) if kw else None,
            loadings,
        )


def point_of(flow: Flow | None, curtailed_kw: float) -> OperatingPoint:
    if flow is None:
        return OperatingPoint(curtailed_kw=curtailed_kw)
    voltages = flow.v_min_pu, flow.v_max_pu, float(flow.excess_pu.max())
    loadings = flow.loading_percent
    bus = None if loadings is None else flow.feeder.buses[int(np.nanargmax(loadings))].name
    percent = flow.max_loading_percent
    return OperatingPoint(flow.loss_kw, *voltages, percent, curtailed_kw, bus, flow.bought_kw)
