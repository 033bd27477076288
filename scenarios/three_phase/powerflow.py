"""The exact power flow of a three-phase feeder, and what it comes to."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from protocol.three_phase import GROUND
from scenarios.errors import VoltageCollapseError
from scenarios.powerflow import Setpoints
from scenarios.three_phase.feeder import ThreePhaseFeeder
from scenarios.three_phase.records import InverterOutput, Loading, NodeVoltage, Phasors
from scenarios.tree import Vector

ROTATION = np.exp(2j * np.pi / 3)


@dataclass(frozen=True, eq=False)
class ThreePhaseFlow:
    """An operating point. The extremes are those of the voltages that the limits hold."""

    feeder: ThreePhaseFeeder
    p_set_kw: Vector
    q_set_kvar: Vector
    state: Phasors

    @cached_property
    def loss_kw(self) -> float:
        feeder = self.feeder
        return feeder.copies * float(np.vdot(self.state, feeder.grid.lossy @ self.state).real)

    @property
    def voltages(self) -> Phasors:
        return self.state[: self.feeder.grid.node_count]

    @cached_property
    def held_pu(self) -> Vector:
        """For each of the grid's gauges."""
        held_pu: Vector = abs(self.feeder.grid.gauges @ self.voltages)
        return held_pu

    @property
    def v_min_pu(self) -> float:
        return float(self.held_pu.min())

    @property
    def v_max_pu(self) -> float:
        return float(self.held_pu.max())

    @cached_property
    def v_pu(self) -> Vector:
        """For each bus, the held voltage that is nearest to a limit, or worst; 0 if it has none."""
        v_pu = np.zeros(len(self.feeder))
        order = np.argsort(abs(self.held_pu - self.feeder.limits_pu.mean(axis=0)), kind="stable")
        v_pu[np.array(self.feeder.grid.gauge_bus_ids)[order]] = self.held_pu[order]
        return v_pu

    @property
    def control_v_pu(self) -> Vector:
        """What each inverter measures: the mean voltage across its legs, per its own rated one."""
        grid = self.feeder.grid
        v_pu: Vector = grid.inverter_shares.T @ (abs(grid.legs @ self.voltages) / grid.base_pu)
        return v_pu

    @property
    def excess_pu(self) -> Vector:
        """How far each held voltage is outside its limits."""
        excess_pu: Vector = abs(self.held_pu - self.held_pu.clip(*self.feeder.limits_pu))
        return excess_pu

    @property
    def held_nodes(self) -> list[NodeVoltage]:
        """In the order of `held_pu`."""
        return [node for node in self.nodes if node.held_pu is not None]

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
        kw = np.subtract([each.available_kw for each in self.feeder.inverters], self.p_set_kw)
        return self.feeder.outputs(self.feeder.by_bus(self.q_set_kvar.tolist(), kw.tolist())[0])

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

    @property
    def max_loading_percent(self) -> float | None:
        return max((each.percent for each in self.loadings), default=None)

    @cached_property
    def unbalance_percent(self) -> Vector:
        """For each bus, its negative over its positive sequence; NaN without three phases."""
        percent = np.full(len(self.feeder), np.nan)
        for bus_id, phases in enumerate(self.feeder.phases):
            if len(phases.gauges) == 3:
                start = self.feeder.grid.starts[bus_id]
                a, b, c = (self.state[start + gauge.span.start] for gauge in phases.gauges)
                sequences = sorted(abs(a + r * b + r * r * c) for r in (ROTATION, ROTATION**2))
                percent[bus_id] = 100.0 * sequences[0] / sequences[1]
        return percent

    @property
    def worst_unbalance(self) -> tuple[str, float] | None:
        """The bus and its percentage."""
        if np.isnan(self.unbalance_percent).all():
            return None
        bus_id = int(np.nanargmax(self.unbalance_percent))
        return self.feeder.buses[bus_id].name, float(self.unbalance_percent[bus_id])


def three_phase_flow(
    feeder: ThreePhaseFeeder, q_kvar: Setpoints | None = None, p_kw: Setpoints | None = None
) -> ThreePhaseFlow:
    """With these setpoints, one for each inverter; without any, as the source gave them."""
    # Only this loads scipy.
    from scenarios.three_phase.equations import equations_of

    if q_kvar is None:
        q_kvar = [each.device.q_kvar for each in feeder.inverters]
        p_kw = [each.device.p_kw for each in feeder.inverters]
    elif p_kw is None:
        p_kw = [each.available_kw for each in feeder.inverters]
    grid, p, q = feeder.grid, np.array(p_kw, dtype=float), np.array(q_kvar, dtype=float)
    state = None
    with np.errstate(all="ignore"), suppress(RuntimeError):  # a singular matrix
        state = equations_of(grid).solve(grid.fixed_kva - grid.inverter_shares @ (p + 1j * q))
    if state is None:
        raise VoltageCollapseError(f"{feeder.name}: the three-phase power flow has no solution")
    return ThreePhaseFlow(feeder, p, q, state)
