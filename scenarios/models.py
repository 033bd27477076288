"""The exact equations of any feeder. Only this module chooses between the two models."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from protocol.local import NO_PARENT
from protocol.measurement import InverterReading, Measurement
from protocol.setpoints import Setpoints
from scenarios import powerflow
from scenarios.errors import VoltageCollapseError
from scenarios.feeder import Feeder
from scenarios.flow import Flow
from scenarios.three_phase import powerflow as three_phase
from scenarios.tree import Vector


class _Model(NamedTuple):
    flow: Callable[..., Flow]
    loop_gain: Callable[..., float]


def _model(feeder: Feeder) -> _Model:
    if feeder.three_phase:
        return _Model(three_phase.three_phase_flow, three_phase.loop_gain)
    return _Model(powerflow.exact_flow, powerflow.loop_gain)


def solve_flow(feeder: Feeder, setpoints: Setpoints) -> Flow:
    """The power flow at these setpoints. Raises VoltageCollapseError."""
    q_kvar, curtailed_kw = setpoints
    p_kw = None
    if any(curtailed_kw):
        p_kw = np.subtract([each.data.p_pv_kw for each in feeder.settable], curtailed_kw)
    return _model(feeder).flow(feeder, q_kvar, p_kw)


def flow_at(feeder: Feeder, setpoints: Setpoints) -> Flow | None:
    """The power flow at these setpoints, or None if the voltage collapses."""
    try:
        return solve_flow(feeder, setpoints)
    except VoltageCollapseError:
        return None


def loop_gain(feeder: Feeder, kva_per_pu: Vector, reactive: bool) -> float:
    """The most that a voltage moves when all controls answer a change of 1 pu with this power."""
    return _model(feeder).loop_gain(feeder, kva_per_pu, reactive)


def measure(flow: Flow, setpoints: Setpoints) -> list[Measurement]:
    """What each bus's meter shows in the flow at these setpoints."""
    feeder, v_pu = flow.feeder, flow.mean_v_pu.tolist()
    inverters: list[tuple[InverterReading, ...]] = [()] * len(feeder)
    controls = zip(feeder.settable, setpoints.shares, flow.control_v_pu.tolist(), strict=True)
    for control, (kw, q_kvar), own_pu in controls:
        if control.data.rating_kva:
            p_kw = control.data.p_pv_kw - kw
            inverters[control.bus_id] += (InverterReading(p_kw, q_kvar, own_pu),)
    parents_pu = [v_pu[i if up == NO_PARENT else up] for i, up in enumerate(feeder.parent_ids)]
    lines = flow.p_kw.tolist(), flow.q_kvar.tolist(), v_pu, parents_pu
    return list(map(Measurement, *lines, flow.phase_readings(), inverters))
