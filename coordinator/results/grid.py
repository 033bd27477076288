"""What the grid does at given setpoints, where a collapse is a finding and not an error."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from coordinator.results.result import OperatingPoint
from coordinator.results.track import Snapshot
from protocol.three_phase import Shares
from scenarios.errors import VoltageCollapseError
from scenarios.feeder import BusValues, Feeder, Values
from scenarios.powerflow import Flow, exact_flow
from scenarios.three_phase.feeder import ThreePhaseFeeder
from scenarios.three_phase.powerflow import ThreePhaseFlow, three_phase_flow
from scenarios.tree import Vector

AnyFlow = Flow | ThreePhaseFlow


def reported(
    feeder: Feeder, q_kvar: Values, curtailed_kw: Values | None, shares: Mapping[int, Shares]
) -> BusValues:
    """The setpoints by bus, from what the agents said."""
    return (
        feeder.gathered(shares) if isinstance(feeder, ThreePhaseFeeder) else (q_kvar, curtailed_kw)
    )


def real_power_kw(feeder: Feeder, curtailed_kw: Sequence[float] | None) -> list[float] | None:
    """What each inverter gives; None if each gives all that it has."""
    if not (curtailed_kw and any(curtailed_kw)):
        return None
    return [bus.p_pv_kw - kw for bus, kw in zip(feeder.local_data, curtailed_kw, strict=True)]


def flow_at(
    feeder: Feeder, q_kvar: Sequence[float], curtailed_kw: Sequence[float] | None = None
) -> AnyFlow | None:
    try:
        if isinstance(feeder, ThreePhaseFeeder):
            each_kvar, each_kw = feeder.by_control(q_kvar, curtailed_kw)
            p_kw = np.subtract([each.available_kw for each in feeder.inverters], each_kw)
            return three_phase_flow(feeder, each_kvar, p_kw)
        return exact_flow(feeder, q_kvar, real_power_kw(feeder, curtailed_kw))
    except VoltageCollapseError:
        return None


def excess_pu(feeder: Feeder, flow: AnyFlow) -> Vector:
    """How far each bus is outside its limits. No inverter can move a substation's voltage."""
    if isinstance(flow, ThreePhaseFlow):
        worst_pu = np.zeros(len(feeder))
        np.maximum.at(worst_pu, flow.feeder.grid.gauge_bus_ids, flow.excess_pu)
        return worst_pu
    lower_pu, upper_pu = np.array([(bus.v_min_pu, bus.v_max_pu) for bus in feeder.local_data]).T
    excess: Vector = abs(flow.v_pu - flow.v_pu.clip(lower_pu, upper_pu))
    excess[list(feeder.substation_ids)] = 0.0
    return excess


def loadings_percent(feeder: Feeder, flow: AnyFlow | None) -> list[float | None]:
    """Of the line that feeds each bus; None where it has no rating."""
    if flow is None or flow.loading_percent is None:
        return [None] * len(feeder)
    return [None if math.isnan(each) else each for each in flow.loading_percent.tolist()]


def snapshot(
    feeder: Feeder, flow: AnyFlow | None, q_kvar: Values, curtailed_kw: Values | None = None
) -> Snapshot:
    rated = flow is not None and flow.loading_percent is not None
    return Snapshot(
        # A three-phase feeder's totals are a tuple that also knows each inverter's share.
        q_kvar if isinstance(q_kvar, tuple) else tuple(q_kvar),
        tuple(flow.v_pu.tolist()) if flow else None,
        tuple(curtailed_kw) if curtailed_kw else None,
        tuple(loadings_percent(feeder, flow)) if rated else None,
    )


def operating_point(
    feeder: Feeder, flow: AnyFlow | None, curtailed_kw: Sequence[float] | None = None
) -> OperatingPoint:
    total_kw = math.fsum(curtailed_kw or ())
    if flow is None:
        return OperatingPoint(curtailed_kw=total_kw)
    worst_pu = float(excess_pu(feeder, flow).max())
    voltages = flow.v_min_pu, flow.v_max_pu, worst_pu
    loadings = flow.loading_percent
    bus = None if loadings is None else feeder.buses[int(np.nanargmax(loadings))].name
    return OperatingPoint(flow.loss_kw, *voltages, flow.max_loading_percent, total_kw, bus)
