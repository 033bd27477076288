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


class Outputs(NamedTuple):
    """For each control, what it gives and what it could give."""

    p_kw: Vector
    q_kvar: Vector
    available_kw: Vector
    q_min_kvar: Vector
    q_max_kvar: Vector

    @classmethod
    def at(cls, feeder: Feeder, setpoints: Setpoints) -> "Outputs":
        rows = [
            (x.p_pv_kw - kw, q_kvar, x.p_pv_kw, *x.curtailed_by(kw).q_range_kvar)
            for (_, _, x, _), (kw, q_kvar) in zip(feeder.settable, setpoints.shares, strict=True)
        ]
        return cls(*np.reshape(rows, (-1, len(cls._fields))).T)

    def setpoints(self, curtails: bool) -> Setpoints:
        curtailed_kw = tuple((self.available_kw - self.p_kw).clip(0.0).tolist())
        return Setpoints(tuple(self.q_kvar.tolist()), curtailed_kw if curtails else ())


def measure(flow: Flow, outputs: Outputs) -> list[Measurement]:
    """What each bus's meter shows in a flow."""
    feeder, v_pu = flow.feeder, flow.mean_v_pu.tolist()
    inverters: list[tuple[InverterReading, ...]] = [()] * len(feeder)
    rows = np.array([*outputs[:2], flow.control_v_pu, *outputs[2:]]).T.tolist()
    for (_, bus_id, data, _), row in zip(feeder.settable, rows, strict=True):
        if data.rating_kva:
            inverters[bus_id] += (InverterReading._make(row),)
    parent_ids = [i if up == NO_PARENT else up for i, up in enumerate(feeder.parent_ids)]
    lines = flow.p_kw.tolist(), flow.q_kvar.tolist(), v_pu, [v_pu[i] for i in parent_ids]
    phases = flow.phase_readings()
    meters = list(map(Measurement, *lines, phases, inverters))
    if not feeder.three_phase:
        return meters
    nodes_pu = [tuple(each.v_pu for each in bus) for bus in phases]
    return [
        x._replace(parent_phases_pu=nodes_pu[i]) for x, i in zip(meters, parent_ids, strict=True)
    ]
