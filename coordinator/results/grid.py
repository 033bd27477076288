"""What the grid does at given setpoints, where a collapse is a finding and not an error."""

from collections.abc import Sequence

import numpy as np

from coordinator.results.result import OperatingPoint
from scenarios.errors import VoltageCollapseError
from scenarios.feeder import Feeder
from scenarios.powerflow import Flow, exact_flow
from scenarios.tree import Vector


def flow_at(feeder: Feeder, q_kvar: Sequence[float]) -> Flow | None:
    try:
        return exact_flow(feeder, q_kvar)
    except VoltageCollapseError:
        return None


def excess_pu(feeder: Feeder, flow: Flow) -> Vector:
    """How far each bus is outside its limits. No inverter can move a substation's voltage."""
    lower_pu, upper_pu = np.array([(bus.v_min_pu, bus.v_max_pu) for bus in feeder.local_data]).T
    excess: Vector = abs(flow.v_pu - flow.v_pu.clip(lower_pu, upper_pu))
    excess[list(feeder.substation_ids)] = 0.0
    return excess


def operating_point(feeder: Feeder, flow: Flow | None) -> OperatingPoint:
    if flow is None:
        return OperatingPoint()
    worst_pu = float(excess_pu(feeder, flow).max())
    return OperatingPoint(flow.loss_kw, flow.v_min_pu, flow.v_max_pu, worst_pu)
