"""What the grid does at given setpoints, where a collapse is a finding and not an error."""

from collections.abc import Sequence

from coordinator.results.result import OperatingPoint
from scenarios.errors import VoltageCollapseError
from scenarios.feeder import Feeder
from scenarios.powerflow import Flow, exact_flow


def flow_at(feeder: Feeder, q_kvar: Sequence[float]) -> Flow | None:
    try:
        return exact_flow(feeder, q_kvar)
    except VoltageCollapseError:
        return None


def operating_point(flow: Flow | None) -> OperatingPoint:
    return OperatingPoint(flow.loss_kw, flow.v_min_pu, flow.v_max_pu) if flow else OperatingPoint()
