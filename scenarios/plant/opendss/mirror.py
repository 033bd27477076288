"""A script's feeder at one moment, from what OpenDSS tells of its devices and positions."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from protocol.setpoints import Setpoints
from protocol.three_phase import Device, Phases
from scenarios.formats.opendss.branches import network_of
from scenarios.formats.opendss.reader import layout_of, node_volts, with_totals
from scenarios.formats.opendss.records import Circuit, Passive, State, phasors
from scenarios.formats.opendss.topology import Joint
from scenarios.three_phase.feeder import ThreePhaseFeeder
from scenarios.three_phase.grid import NodeGrid
from scenarios.three_phase.powerflow import ThreePhaseFlow
from scenarios.tree import Phasors

KEPT_NETWORKS = 16
_NETWORK = ("a", "z", "d", "y_parent", "y_shunt", "y_lossy", "ratings")

# The variant of each element that is not as the script was read: its position, or REAL.
Variants = tuple[tuple[str, int], ...]
REAL = 0  # the variant of a line at its real length
Powers = tuple[complex, ...]


class Mirror:
    def __init__(self, feeder: ThreePhaseFeeder, circuit: Circuit, path: Path) -> None:
        self._feeder, self._circuit = replace(feeder, origin=None, shapes=None), circuit
        self.joints, self._nodes = layout_of(path, circuit)
        self._order = [node for bus in feeder.buses for node in self._nodes[bus.name]]
        self._base_volts = np.array([1000.0 * circuit.base_kv[bus] for bus, _ in self._order])
        devices = [x for bus in feeder.phases for x in (*bus.loads, *bus.fixed, *bus.inverters)]
        self._rows = {x.name: row for row, x in enumerate(devices) if isinstance(x, Device)}
        self._leg_counts = feeder.grid.device_leg_counts
        self.loads = [each.name for bus in feeder.phases for each in bus.loads]
        self.fixed = [each.name for bus in feeder.phases for each in bus.fixed]
        self.bus_ids = {
            each.name.lower(): feeder.ids[name]
            for name, joint in self.joints.items()
            for each in (*joint.feeding, *joint.shunts)
        }
        self._passives: dict[tuple[str, int], Passive] = {}
        self._moment = feeder.phases
        self._network = lru_cache(KEPT_NETWORKS)(self._network_of)
        self._bus_network = lru_cache(KEPT_NETWORKS * len(feeder))(self._bus_network_of)
        self.feeder = lru_cache(KEPT_NETWORKS)(self._feeder_of)

    def places(self, labels: Sequence[str]) -> list[int]:
        """Where each of the model's nodes is among those of one copy."""
        rows = {label: row for row, label in enumerate(labels)}
        return [rows[f"{bus}.{number}"] for bus, number in self._order]

    def v_pu(self, state: State, places: Sequence[int]) -> Phasors:
        v_pu: Phasors = np.frombuffer(state.volts, complex)[list(places)] / self._base_volts
        return v_pu

    def nominal(self, names: Sequence[str], state: State, v_pu: Phasors) -> Powers:
        """What these devices would draw at their rated voltages, from what they do draw."""
        shares = self._feeder.grid.drawn_shares(v_pu)[[self._rows[name] for name in names]]
        drawn, parts = phasors(state.drawn_kva).view(float), shares.view(float)
        # Rounded, so that copies in the same state have the same feeder.
        return tuple((drawn / np.where(parts, parts, 1.0)).round(7).view(complex).tolist())

    def by_leg(self, names: Sequence[str], state: State, v_pu: Phasors) -> Phasors:
        """The same for each leg of the grid, with 0 for those of other devices."""
        kva, counts = np.zeros(len(self._leg_counts), complex), self._leg_counts
        kva[[self._rows[name] for name in names]] = self.nominal(names, state, v_pu)
        return np.repeat(kva / counts, counts)

    def learn(self, passive: Passive, variant: int) -> None:
        self._passives.setdefault((passive.name.lower(), variant), passive)

    def move_to(self, probe: State) -> None:
        """Take the loads, the PV and the source from the copy that has no control."""
        phases, probed = list(self._moment), iter(probe.probed)
        if probe.converged:
            v_pu = self.v_pu(probe, self.places(self._circuit.solution.nodes))
            loads = iter(self.nominal(self.loads, probe, v_pu))
            phases = [
                bus._replace(loads=tuple(_drawing(x, next(loads)) for x in bus.loads))
                for bus in phases
            ]
            root_id = self._feeder.substation_ids[0]
            phases[root_id] = phases[root_id]._replace(source=self._source(probe))
        for bus_id, bus in enumerate(phases):
            inverters = (
                each._replace(
                    device=_drawing(each.device, kw),
                    available_kw=min(kw, each.rating_kva),
                    q_min_kvar=low_kvar,
                    q_max_kvar=high_kvar,
                )
                for each, (kw, low_kvar, high_kvar, _) in zip(bus.inverters, probed, strict=False)
            )
            phases[bus_id] = bus._replace(inverters=tuple(inverters))
        self._moment = tuple(phases)
        self.feeder.cache_clear()

    def _feeder_of(self, variants: Variants, fixed_kva: Powers) -> ThreePhaseFeeder:
        """The present moment with these elements, and these powers of generators and storage."""
        changed, grid = self._network(variants)
        phases, fixed = list(self._moment), iter(fixed_kva)
        for bus_id, bus in enumerate(phases):
            units = tuple(map(_drawing, bus.fixed, fixed)) if fixed_kva else bus.fixed
            phases[bus_id] = bus._replace(fixed=units, **changed.get(bus_id, {}))
        buses = tuple(map(with_totals, self._feeder.buses, phases))
        feeder = replace(self._feeder, buses=buses, phases=tuple(phases))
        vars(feeder)["grid"] = grid.with_powers(phases)  # far quicker than making it anew
        return feeder

    def _network_of(self, variants: Variants) -> tuple[dict[int, dict[str, Any]], NodeGrid]:
        by_bus: dict[int, Variants] = {}
        for name, variant in variants:
            by_bus[self.bus_ids[name]] = (*by_bus.get(self.bus_ids[name], ()), (name, variant))
        changed = {bus_id: self._bus_network(bus_id, own) for bus_id, own in by_bus.items()}
        phases = [bus._replace(**changed.get(i, {})) for i, bus in enumerate(self._feeder.phases)]
        return changed, NodeGrid(phases, self._feeder.parent_ids)

    def _bus_network_of(self, bus_id: int, variants: Variants) -> dict[str, Any]:
        own = {name: self._passives[name, variant] for name, variant in variants}
        joint = self.joints[self._feeder.buses[bus_id].name]
        feeding, shunts = (
            [own.get(x.name.lower(), x) for x in part] for part in (joint.feeding, joint.shunts)
        )
        bus = self._phases_of(replace(joint, feeding=feeding, shunts=shunts), self._circuit)
        return {name: getattr(bus, name) for name in _NETWORK}

    def _source(self, state: State) -> tuple[float, ...]:
        volts = np.frombuffer(state.volts).tolist()
        solution = msgspec.structs.replace(self._circuit.solution, volts=volts)
        now = msgspec.structs.replace(
            self._circuit, solution=solution, source_amps=state.source_amps
        )
        return self._phases_of(
            next(x for x in self.joints.values() if x.parent is None), now
        ).source

    def _phases_of(self, joint: Joint, circuit: Circuit) -> Phases:
        above = self._nodes[joint.parent] if joint.parent else []
        volts = {} if joint.parent else node_volts(circuit.solution)
        return network_of(joint, self._nodes[joint.name], above, circuit, volts)


def solved_flow(
    feeder: ThreePhaseFeeder, setpoints: Setpoints, state: State, v_pu: Phasors
) -> ThreePhaseFlow:
    """OpenDSS's own voltages, loss and power bought, with the currents that follow from those."""
    kw, q_kvar = np.reshape(setpoints.shares, (-1, 2)).T
    p_kw, grid = [each.available_kw for each in feeder.inverters] - kw, feeder.grid
    nominal_kva = grid.fixed_kva - grid.inverter_shares @ (p_kw + 1j * q_kvar)
    flow = ThreePhaseFlow(feeder, p_kw, q_kvar, grid.state_at(v_pu, nominal_kva))
    vars(flow).update(loss_kw=state.loss_kw, bought_kw=state.bought_kw)
    return flow


def _drawing(device: Device, kva: complex) -> Device:
    return device._replace(p_kw=kva.real, q_kvar=kva.imag)
