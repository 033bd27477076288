"""A feeder from an OpenDSS script."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from protocol.three_phase import MAX_NODES, Phases
from scenarios.errors import InputError, VoltageCollapseError, counted, some_of
from scenarios.feeder import Bus, Feeder
from scenarios.formats.opendss.branches import network_of
from scenarios.formats.opendss.devices import ROOT_3, UnmodelledError, gauges_of, with_devices
from scenarios.formats.opendss.edits import AGREEMENT_PU, disagreement_pu
from scenarios.formats.opendss.records import Circuit, Converter, phasors, quoted
from scenarios.formats.opendss.sandbox import solve_script
from scenarios.formats.opendss.topology import Joint, Node, conductors, grounded_nodes, grow_tree
from scenarios.placement import place_inverters
from scenarios.reading import Reading
from scenarios.three_phase.feeder import ThreePhaseFeeder
from scenarios.three_phase.origin import Origin
from scenarios.three_phase.powerflow import ThreePhaseFlow, three_phase_flow
from scenarios.validation import validate

# Placed inverters keep their power whatever the voltage, as those of a balanced feeder do.
PLACED = "irradiance=1 kvar=0 %cutin=0 %cutout=0 vminpu=0.5 vmaxpu=1.5"


def load_three_phase(source: Path | str | ThreePhaseFeeder, reading: Reading) -> ThreePhaseFeeder:
    name = source.name if isinstance(source, ThreePhaseFeeder) else str(source)
    reading.refuse_format_options(name, "an OpenDSS script")
    if reading.source_limits:
        raise InputError(
            f"{name}: an OpenDSS script has no --source-limits; use --v-min and --v-max"
        )
    if not isinstance(source, ThreePhaseFeeder):
        return read_script(Path(source), reading)
    if reading.sets_ratings or reading.pv_share:
        raise InputError(
            f"{name}: is already loaded, and its controls would have to settle again; place or "
            "rate inverters in load, or run the script itself"
        )
    validate(source)
    return source


def read_script(path: Path, reading: Reading) -> ThreePhaseFeeder:
    circuit = solve_script(path)
    feeder = _to_feeder(path, circuit, ())
    additions, notes = _assumed(feeder, circuit, reading)
    if additions:
        # The controls must settle with the new inverters in place.
        circuit = solve_script(path, additions)
        feeder = _to_feeder(path, circuit, additions)
    v_pu = _checked_flow(circuit, feeder, path).v_pu
    if odd := [b.name for b, v in zip(feeder.buses, v_pu, strict=True) if v and abs(v - 1) > 0.4]:
        notes.append(f"The voltage base looks wrong at {some_of(odd)}; SetkVBase gives another.")
    files = tuple(map(Path, circuit.files))
    return replace(feeder, notes=(*feeder.notes, *notes), placement=reading, files=files)


def _to_feeder(path: Path, circuit: Circuit, additions: Sequence[str]) -> ThreePhaseFeeder:
    source = circuit.source
    assert source is not None
    if any(number for numbers in source.nodes[1:] for number in numbers):
        raise InputError(f"{path}: {source.name} must have its second terminal on the ground")
    joints = grow_tree(source, circuit.passives, str(path))
    if baseless := [name for name in joints if not circuit.base_kv[name] > 0.0]:
        raise InputError(
            f"{path}: no voltage base for {some_of(baseless)}; end the script with "
            "Set VoltageBases=[...], in kV from line to line, and CalcVoltageBases"
        )
    volts = {
        (label.rpartition(".")[0], int(label.rpartition(".")[2])): complex(value)
        for label, value in zip(
            circuit.solution.nodes, phasors(circuit.solution.volts), strict=True
        )
    }
    nodes = _nodes_by_bus(joints, list(volts), path)
    converters: dict[str, list[Converter]] = defaultdict(list)
    for each in circuit.converters:
        if any(each.closed[0][: each.phases]):
            converters[each.buses[0]].append(each)
    grounded = grounded_nodes(source, circuit.passives)

    buses, phases = [], []
    for name, joint in joints.items():
        own, kv = nodes[name], circuit.base_kv[name]
        v_pu = [volts[node] / (1000.0 * circuit.base_kv[node[0]]) for node in own]
        bus = network_of(joint, own, nodes[joint.parent] if joint.parent else [], circuit, volts)
        try:
            bus = with_devices(bus, converters[name], kv, v_pu)
        except UnmodelledError as error:
            raise InputError(f"{path}: {error}") from None
        phases.append(bus._replace(gauges=gauges_of(own, name, v_pu, grounded)))
        buses.append(_totals(joint, bus, kv))

    pmpp_kw = {each.name: each.numbers.get("pmpp", 0.0) for each in circuit.converters}
    held = _held_generators(circuit, phases)
    origin = Origin(
        str(path.absolute()),
        tuple(additions),
        (*circuit.freezing, *held.values()),
        tuple(pmpp_kw[f"PVSystem.{x.device.name}"] for bus in phases for x in bus.inverters),
    )
    notes = list(circuit.notes)
    if held:
        notes.append(f"Held at the kvar that it settled on, not at its voltage: {some_of(held)}.")
    if dead := [name for name in circuit.base_kv if name not in joints]:
        notes.append(f"Left out {counted(len(dead), 'bus')} with no supply: {some_of(dead)}.")
    feeder = ThreePhaseFeeder(
        tuple(buses), path.stem, tuple(notes), phases=tuple(phases), origin=origin
    )
    validate(feeder, str(path))
    return feeder


def _nodes_by_bus(joints: dict[str, Joint], every: list[Node], path: Path) -> dict[str, list[Node]]:
    nodes: dict[str, list[Node]] = defaultdict(list)
    for node in sorted(every):
        nodes[node[0]].append(node)
    for name, joint in joints.items():
        if joint.siblings:
            reached = {node for each in joint.feeding for _, node in conductors(each)}
            nodes[name] += sorted(node for node in reached if node[0] in joint.siblings)
        if len(nodes[name]) > MAX_NODES:
            raise InputError(f"{path}: bus {name} has more than {MAX_NODES} nodes")
    return nodes


def _totals(joint: Joint, bus: Phases, kv: float) -> Bus:
    return Bus(
        joint.name,
        joint.parent,
        p_load_kw=math.fsum(load.p_kw for load in bus.loads),
        q_load_kvar=math.fsum(load.q_kvar for load in bus.loads),
        p_pv_kw=math.fsum(each.available_kw for each in bus.inverters),
        s_inverter_kva=math.fsum(each.rating_kva for each in bus.inverters),
        v_nom_kv=ROOT_3 * kv,
        q_set_kvar=math.fsum(each.device.q_kvar for each in bus.inverters),
    )


def _held_generators(circuit: Circuit, phases: Sequence[Phases]) -> dict[str, str]:
    """The command that fixes the kvar of each generator that regulates its voltage."""
    regulating = {x.name for x in circuit.converters if x.model == 3 and x.name.startswith("Gen")}
    return {
        unit.name: f"edit {quoted(unit.name)} model=1 vminpu=0.1 vmaxpu=10 status=fixed "
        f"kw={-unit.p_kw!r} kvar={-unit.q_kvar!r}"
        for bus in phases
        for unit in bus.fixed
        if unit.name in regulating
    }


def _assumed(
    feeder: ThreePhaseFeeder, circuit: Circuit, reading: Reading
) -> tuple[list[str], list[str]]:
    """The commands that add what the options assume, and the notes on them."""
    commands, notes = [], []
    unrated = [x for x in feeder.inverters if 0.0 < x.rating_kva <= x.available_kw]
    if reading.sets_ratings and unrated:
        for each in unrated:
            name, kva = (
                f"PVSystem.{each.device.name}",
                reading.assumed_rating_kva(each.available_kw),
            )
            commands.append(f"edit {quoted(name)} kva={kva!r} kvarmax={kva!r} kvarmaxabs={kva!r}")
        notes.append(reading.rating_note(len(unrated)))
    placed = place_inverters(Feeder(feeder.buses), reading)
    new = {b.name: b for b, old in zip(placed.buses, feeder.buses, strict=True) if b is not old}
    commands += _beside_loads(circuit.converters, new)
    return commands, [*notes, *placed.notes]


def _beside_loads(converters: Sequence[Converter], buses: dict[str, Bus]) -> Iterator[str]:
    """Share out each bus's PV among its loads, by their size, on their own phases."""
    loads = [x for x in converters if x.name.startswith("Load.") and x.buses[0] in buses]
    loads = [load for load in loads if load.p_kw > 0.0 and any(load.closed[0][: load.phases])]
    total_kw: dict[str, float] = defaultdict(float)
    for load in loads:
        total_kw[load.buses[0]] += load.p_kw
    taken = {each.name for each in converters}
    for load in loads:
        bus = buses[load.buses[0]]
        share, name = load.p_kw / total_kw[bus.name], f"PVSystem.pv_{load.name.partition('.')[2]}"
        while name in taken:
            name += "_"
        taken.add(name)
        nodes = ".".join(map(str, [bus.name, *load.nodes[0]])).removesuffix(".0")
        kva = share * bus.s_inverter_kva
        yield (
            f"new {quoted(name)} phases={load.phases} conn={'delta' if load.delta else 'wye'} "
            f"bus1={quoted(nodes)} kv={load.kv!r} pmpp={share * bus.p_pv_kw!r} kva={kva!r} "
            f"kvarmax={kva!r} kvarmaxabs={kva!r} {PLACED}"
        )


def _checked_flow(circuit: Circuit, feeder: ThreePhaseFeeder, path: Path) -> ThreePhaseFlow:
    """Whatever the script does that the model lacks shows here, as a different power flow."""
    if not any(bus.gauges for bus in feeder.phases):
        raise InputError(f"{path}: no node has a voltage")
    try:
        flow = three_phase_flow(feeder, np.zeros(len(feeder.inverters)))
    except VoltageCollapseError:
        raise InputError(f"{path}: varmesh cannot reproduce OpenDSS's power flow") from None
    error_pu, where = disagreement_pu(flow, circuit.solution)
    if not error_pu <= AGREEMENT_PU:
        raise InputError(
            f"{path}: varmesh's power flow is {error_pu:.2g} pu from OpenDSS's at bus {where}, so "
            "the script sets something that varmesh does not model"
        )
    return flow
