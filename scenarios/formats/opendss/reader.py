"""A feeder from an OpenDSS script."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from protocol.three_phase import MAX_NODES, Phases
from scenarios.errors import InputError, VoltageCollapseError, counted, some_of
from scenarios.feeder import Bus
from scenarios.formats.opendss.assumptions import assumed
from scenarios.formats.opendss.branches import network_of
from scenarios.formats.opendss.clock import set_clock, sun_for_placed
from scenarios.formats.opendss.devices import (
    ROOT_3,
    UnmodelledError,
    monitored_voltages,
    unfed_loads,
    with_devices,
)
from scenarios.formats.opendss.edits import AGREEMENT_PU, disagreement_pu
from scenarios.formats.opendss.records import Circuit, Converter, Passive, Solution, phasors, quoted
from scenarios.formats.opendss.sandbox import solve_script
from scenarios.formats.opendss.steppers import steppers_of
from scenarios.formats.opendss.topology import Joint, Node, conductors, grounded_nodes, grow_tree
from scenarios.origin import Origin
from scenarios.reading import ReadOptions
from scenarios.shapes import PLACED_NOTE
from scenarios.three_phase.feeder import ThreePhaseFeeder
from scenarios.three_phase.powerflow import ThreePhaseFlow, three_phase_flow
from scenarios.validation import validate


def load_three_phase(
    source: Path | str | ThreePhaseFeeder, reading: ReadOptions
) -> ThreePhaseFeeder:
    name = source.name if isinstance(source, ThreePhaseFeeder) else str(source)
    reading.refuse_format_options(name, "an OpenDSS script", but=["open_loops", "at"])
    if reading.source_limits:
        raise InputError(
            f"{name}: an OpenDSS script has no --source-limits; use --v-min and --v-max"
        )
    if not isinstance(source, ThreePhaseFeeder):
        return read_script(Path(source), reading)
    if reading.open_loops and not source.reading.open_loops:
        raise InputError(f"{name}: is already loaded, so it has no loops for --open-loops to open")
    if reading.at not in (None, source.reading.at):
        raise InputError(f"{name}: is already loaded; give --at to load, or run the script itself")
    if reading.sets_ratings or reading.pv_share:
        raise InputError(
            f"{name}: is already loaded, and its controls would have to settle again; place or "
            "rate inverters in load, or run the script itself"
        )
    validate(source)
    return source


def read_script(path: Path, reading: ReadOptions) -> ThreePhaseFeeder:
    circuit = solve_script(path, open_loops=reading.open_loops)
    feeder = to_feeder(path, circuit, circuit.opening)
    additions, notes = assumed(feeder, circuit, reading)
    notes = [*circuit.loop_notes, *notes]
    moment = _moment(path, circuit, reading.at) if reading.at else []
    if moment:
        additions += (sun := sun_for_placed(additions))
        notes += [f"This is hour {reading.at} of its shapes.", *([PLACED_NOTE] if sun else [])]
        notes += circuit.shapes.notes if circuit.shapes else ()
    if additions or moment:
        additions = [*circuit.opening, *additions]
        # The controls must settle with the new inverters in place.
        circuit = solve_script(path, additions, moment=moment)
        circuit.freezing = [*moment, *circuit.freezing]
        feeder = to_feeder(path, circuit, additions)
    v_pu = _checked_flow(circuit, feeder, path).v_pu
    if odd := [b.name for b, v in zip(feeder.buses, v_pu, strict=True) if v and abs(v - 1) > 0.4]:
        notes.append(f"The voltage base looks wrong at {some_of(odd)}; SetkVBase gives another.")
    files = tuple(map(Path, circuit.files))
    shapes = None if moment else circuit.shapes
    feeder = replace(feeder, shapes=shapes, coordinates=circuit.coordinates)
    return replace(feeder, notes=(*feeder.notes, *notes), placement=reading, files=files)


def _moment(path: Path, circuit: Circuit, hour: str) -> list[str]:
    if not (shapes := circuit.shapes):
        raise InputError(f"{path}: has no daily or yearly shapes for --at to take an hour of")
    return [f"set mode={shapes.mode}", set_clock(shapes.time_of(hour, str(path)))]


def layout_of(path: Path, circuit: Circuit) -> tuple[dict[str, Joint], dict[str, list[Node]]]:
    """The tree of buses, and the nodes that each holds."""
    assert circuit.source is not None
    joints = grow_tree(circuit.source, circuit.passives, str(path))
    return joints, _nodes_by_bus(joints, list(node_volts(circuit.solution)), path)


def node_volts(solution: Solution) -> dict[Node, complex]:
    labels = (label.rpartition(".") for label in solution.nodes)
    nodes = [(bus, int(number)) for bus, _, number in labels]
    return dict(zip(nodes, phasors(solution.volts).tolist(), strict=True))


def to_feeder(path: Path, circuit: Circuit, additions: Sequence[str]) -> ThreePhaseFeeder:
    source = circuit.source
    assert source is not None
    if any(number for numbers in source.nodes[1:] for number in numbers):
        raise InputError(f"{path}: {source.name} must have its second terminal on the ground")
    joints, nodes = layout_of(path, circuit)
    if baseless := [name for name in joints if not circuit.base_kv[name] > 0.0]:
        raise InputError(
            f"{path}: no voltage base for {some_of(baseless)}; end the script with "
            "Set VoltageBases=[...], in kV from line to line, and CalcVoltageBases"
        )
    volts = node_volts(circuit.solution)
    converters: dict[str, list[Converter]] = defaultdict(list)
    for each in circuit.converters:
        if any(each.closed[0][: each.phases]):
            converters[each.buses[0]].append(each)
    grounded = grounded_nodes(source, circuit.passives)

    buses, phases = [], []
    unfed: list[str] = []
    for name, joint in joints.items():
        own, kv = nodes[name], circuit.base_kv[name]
        v_pu = [volts[node] / (1000.0 * circuit.base_kv[node[0]]) for node in own]
        bus = network_of(joint, own, nodes[joint.parent] if joint.parent else [], circuit, volts)
        try:
            bus = with_devices(bus, converters[name], kv, v_pu)
        except UnmodelledError as error:
            raise InputError(f"{path}: {error}") from None
        phases.append(bus._replace(gauges=monitored_voltages(own, name, v_pu, grounded)))
        buses.append(with_totals(Bus(name, joint.parent, v_nom_kv=ROOT_3 * kv), bus))
        unfed += unfed_loads(bus, v_pu)

    pmpp_kw = {each.name: each.numbers.get("pmpp", 0.0) for each in circuit.converters}
    held = _held_generators(circuit, phases)
    origin = Origin(
        str(path.absolute()),
        tuple(additions),
        (*circuit.freezing, *held.values()),
        tuple(pmpp_kw[f"PVSystem.{x.device.name}"] for bus in phases for x in bus.inverters),
        tuple((x.key, tuple(x.travel.commands)) for x in circuit.movers if x.travel),
    )
    notes = list(circuit.notes)
    if held:
        notes.append(f"Held at the kvar that it settled on, not at its voltage: {some_of(held)}.")
    if dead := [name for name in circuit.base_kv if name not in joints]:
        notes.append(f"Left out {counted(len(dead), 'bus')} with no supply: {some_of(dead)}.")
    if unfed:
        notes.append(f"Connected to a phase that has no supply: {some_of(unfed)}.")
    cut_off = (each for name in dead for each in converters[name] if each.p_kw or each.q_kvar)
    unfed += [each.name for each in cut_off if each.name.startswith("Load.")]
    feeder = ThreePhaseFeeder(
        tuple(buses),
        path.stem,
        tuple(notes),
        unsupplied=tuple(unfed),
        phases=tuple(phases),
        origin=origin,
        positive_sequence=circuit.positive_sequence,
        find_steppers=partial(tuple, list(steppers_of(circuit, joints, nodes, volts))),
    )
    validate(feeder, str(path))
    return feeder


def _nodes_by_bus(joints: dict[str, Joint], every: list[Node], path: Path) -> dict[str, list[Node]]:
    nodes: dict[str, list[Node]] = defaultdict(list)
    for node in sorted(every):
        nodes[node[0]].append(node)
    leaving: dict[str | None, list[Passive]] = defaultdict(list)
    for joint in joints.values():
        leaving[joint.parent] += joint.feeding
    for name, joint in joints.items():
        if joint.siblings:
            # A child that hangs on several of them reaches their nodes through this bus.
            reached = {n for x in (*joint.feeding, *leaving[name]) for _, n in conductors(x)}
            nodes[name] += sorted(node for node in reached if node[0] in joint.siblings)
        if len(nodes[name]) > MAX_NODES:
            others = f", with those of {some_of(joint.siblings)}" if joint.siblings else ""
            raise InputError(f"{path}: bus {name} has more than {MAX_NODES} nodes{others}")
    return nodes


def with_totals(bus: Bus, phases: Phases) -> Bus:
    """The bus with the sums over its own devices."""
    return replace(
        bus,
        p_load_kw=math.fsum(load.p_kw for load in phases.loads),
        q_load_kvar=math.fsum(load.q_kvar for load in phases.loads),
        p_pv_kw=math.fsum(each.available_kw for each in phases.inverters),
        s_inverter_kva=math.fsum(each.rating_kva for each in phases.inverters),
        q_set_kvar=math.fsum(each.device.q_kvar for each in phases.inverters),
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
