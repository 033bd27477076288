"""The exact power flow of a three-phase feeder, and what it comes to."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from itertools import pairwise

import numpy as np

from protocol.measurement import PhaseReading
from protocol.setpoints import Setpoints
from protocol.sums import total
from protocol.three_phase import GROUND
from scenarios.errors import VoltageCollapseError
from scenarios.flow import Flow
from scenarios.powerflow import Values
from scenarios.records import InverterOutput, Loading, NodeVoltage
from scenarios.three_phase.feeder import ThreePhaseFeeder
from scenarios.tree import Phasors, Vector

ROTATION = np.exp(2j * np.pi / 3)
PROBE_PU = 1e-3


class ThreePhaseFlow(Flow):
    """An operating point by node. It works out each of the fields when that is first read."""

    nouns = "nodes"
    feeder: ThreePhaseFeeder
    p_set_kw: Vector
    q_set_kvar: Vector
    state: Phasors

    def __init__(self, feeder: ThreePhaseFeeder, p_kw: Vector, q_kvar: Vector, state: Phasors):
        vars(self).update(feeder=feeder, p_set_kw=p_kw, q_set_kvar=q_kvar, state=state)

    @cached_property
    def loss_kw(self) -> float:
        feeder = self.feeder
        return feeder.copies * float(np.vdot(self.state, feeder.grid.lossy @ self.state).real)

    @property
    def voltages(self) -> Phasors:
        return self.state[: self.feeder.grid.node_count]

    @cached_property
    def held_pu(self) -> Vector:
        held_pu: Vector = abs(self.feeder.grid.monitored @ self.voltages)
        return held_pu

    @property
    def held_bus_ids(self) -> Sequence[int]:
        return self.feeder.grid.monitored_bus_ids

    def held_label(self, index: int) -> str:
        return f"node {self.held_nodes[index].label}"

    @cached_property
    def limits_pu(self) -> Vector:
        return self.feeder.limits_pu

    @cached_property
    def p_kw(self) -> Vector:
        return self._line_kva.real

    @cached_property
    def q_kvar(self) -> Vector:
        return self._line_kva.imag

    @cached_property
    def bought_kw(self) -> float:
        return self.feeder.copies * super().bought_kw

    @cached_property
    def v_pu(self) -> Vector:
        """For each bus, the held voltage that is nearest to a limit, or worst; 0 if it has none."""
        v_pu = np.zeros(len(self.feeder))
        order = np.argsort(abs(self.held_pu - self.feeder.limits_pu.mean(axis=0)), kind="stable")
        v_pu[np.array(self.held_bus_ids)[order]] = self.held_pu[order]
        return v_pu

    @property
    def control_v_pu(self) -> Vector:
        """What each inverter measures: the mean voltage across its legs, per its own rated one."""
        grid = self.feeder.grid
        v_pu: Vector = grid.inverter_shares.T @ (abs(grid.legs @ self.voltages) / grid.base_pu)
        return v_pu

    @cached_property
    def nodes(self) -> tuple[NodeVoltage, ...]:
        held, nodes = iter(self.held_pu.tolist()), []
        polar = zip(
            abs(self.voltages).tolist(), np.angle(self.voltages, True).tolist(), strict=True
        )
        for bus, phases in zip(self.feeder.buses, self.feeder.phases, strict=True):
            numbers = phases.nodes
            gauged = {
                span.start: (next(held), 0 if span.end == GROUND else numbers[span.end])
                for span, _ in phases.gauges
            }
            for position, number in enumerate(numbers):
                node = NodeVoltage(bus.name, number, *next(polar), *gauged.get(position, (None, 0)))
                nodes += [node] if number else []
        return tuple(nodes)

    @cached_property
    def inverters(self) -> tuple[InverterOutput, ...]:
        return self.feeder.inverter_outputs(self.setpoints)

    @property
    def setpoints(self) -> Setpoints:
        kw = np.subtract([each.available_kw for each in self.feeder.inverters], self.p_set_kw)
        return Setpoints(tuple(self.q_set_kvar.tolist()), tuple(kw.tolist()))

    @cached_property
    def loadings(self) -> tuple[Loading, ...]:
        grid, worst = self.feeder.grid, dict[tuple[int, int], float]()
        for key, share in zip(grid.rated, abs(grid.ratings @ self.state).tolist(), strict=True):
            worst[key] = max(worst.get(key, 0.0), 100.0 * share)
        rated = ((self.feeder.phases[key[0]].ratings[key[1]], key[0], worst[key]) for key in worst)
        return tuple(Loading(each.name, bus_id, at, each.amps) for each, bus_id, at in rated)

    @cached_property
    def loading_percent(self) -> Vector | None:
        """For each bus, the worst of the elements that feed it, as in a balanced flow."""
        percent = np.full(len(self.feeder), np.nan)
        for each in self.loadings:
            percent[each.bus_id] = np.fmax(percent[each.bus_id], each.percent)
        return percent if self.loadings else None

    @cached_property
    def unbalance_percent(self) -> Vector:
        percent = np.full(len(self.feeder), np.nan)
        for bus_id, phases in enumerate(self.feeder.phases):
            if len(phases.gauges) == 3:
                start = self.feeder.grid.starts[bus_id]
                a, b, c = (self.state[start + gauge.span.start] for gauge in phases.gauges)
                sequences = sorted(abs(a + r * b + r * r * c) for r in (ROTATION, ROTATION**2))
                percent[bus_id] = 100.0 * sequences[0] / sequences[1]
        return percent

    def phase_readings(self) -> list[tuple[PhaseReading, ...]]:
        grid, arriving, volts = self.feeder.grid, self._arriving_kva, self.voltages
        firsts = np.repeat(volts[grid.starts[:-1]], np.diff(grid.starts))
        angles = np.angle(volts * firsts.conj(), deg=True)
        rows = np.c_[abs(volts), angles, arriving.real, arriving.imag].tolist()
        onward: list[tuple[tuple[float, float], ...]] = [()] * len(volts)
        for node, kva in zip(grid.entry_nodes, self._entering_kva.tolist(), strict=True):
            onward[node] += ((kva.real, kva.imag),)
        return [
            tuple(
                PhaseReading._make((number, *rows[at], onward[at], None))
                for at, number in enumerate(phases.nodes, start)
            )
            for phases, start in zip(self.feeder.phases, grid.starts, strict=False)
        ]

    @property
    def _arriving_kva(self) -> Phasors:
        """What its bus's branch delivers to each node."""
        count = self.feeder.grid.node_count
        return np.multiply(self.voltages, self.state[count : 2 * count].conj())

    @cached_property
    def _entering_kva(self) -> Phasors:
        """What enters each branch at each of its parent's nodes, as in `NodeGrid.entering`."""
        grid = self.feeder.grid
        kva: Phasors = self.state[grid.entry_nodes] * (grid.entering @ self.state).conj()
        return kva

    @cached_property
    def _line_kva(self) -> Phasors:
        entering, ends = self._entering_kva.tolist(), self.feeder.grid.entry_ends
        kva = np.array([total(entering[a:b]) for a, b in pairwise([0, *ends])], dtype=complex)
        root_id = self.feeder.substation_ids[0]
        kva[root_id] = self._arriving_kva[self.feeder.grid.nodes_of(root_id)].sum()
        return kva


def three_phase_flow(
    feeder: ThreePhaseFeeder, q_kvar: Values, p_kw: Values | None = None
) -> ThreePhaseFlow:
    """The solution with each inverter injecting its `q_kvar`, and `p_kw` if curtailed."""
    from scenarios.three_phase.equations import equations_of  # it loads scipy

    if p_kw is None:
        p_kw = [each.available_kw for each in feeder.inverters]
    grid, p, q = feeder.grid, np.array(p_kw, dtype=float), np.array(q_kvar, dtype=float)
    state = None
    with np.errstate(all="ignore"), suppress(RuntimeError):  # a singular matrix
        state = equations_of(grid).solve(grid.fixed_kva - grid.inverter_shares @ (p + 1j * q))
    if state is None:
        raise VoltageCollapseError(f"{feeder.name}: the three-phase power flow has no solution")
    return ThreePhaseFlow(feeder, p, q, state)


def loop_gain(feeder: ThreePhaseFeeder, kva_per_pu: Vector, reactive: bool) -> float:
    """As `models.loop_gain`, measured with the answer to a small change of voltage."""
    q_kvar, curtailed_kw = np.outer((reactive, not reactive), PROBE_PU * kva_per_pu)
    p_kw = [each.available_kw for each in feeder.inverters] - curtailed_kw
    try:
        idle = three_phase_flow(feeder, 0.0 * q_kvar)
        probed = three_phase_flow(feeder, q_kvar, p_kw)
    except VoltageCollapseError:
        return 1.0
    return float(abs(probed.control_v_pu - idle.control_v_pu).max(initial=0)) / PROBE_PU
