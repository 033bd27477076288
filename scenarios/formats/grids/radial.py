"""From a network of buses and branches to a feeder, without changing its power flow."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from scenarios.errors import InputError, counted, some_of
from scenarios.feeder import DEFAULT_V_MAX_PU, DEFAULT_V_MIN_PU, Bus, Feeder
from scenarios.formats.grids.inverters import generator_notes, generators_by_site, headroom_kvar
from scenarios.formats.grids.network import BASE_KVA, Branch, Generator, Network, NetworkBus
from scenarios.formats.grids.topology import Topology, trace_topology
from scenarios.reading import Reading
from scenarios.validation import validate


@dataclass
class _TiedBuses:
    """All that stands at a group of tied buses."""

    load_kva: complex = 0j
    shunt_kva: complex = 0j
    # The branches' own admittance to earth, whose real part is loss.
    admittance: complex = 0j
    feed: Branch | None = None
    generators: Sequence[Generator] = field(default_factory=list)


def to_feeder(network: Network, reading: Reading) -> Feeder:
    """The supplied buses as a valid feeder, in the network's order.

    Of buses that are tied together, one carries all their load and generators, and the others
    hang from it without impedance.
    """
    topology = trace_topology(network)
    try:
        sites = _gather_sites(network, topology)
        live = [n for n in network.nodes.values() if topology.site_of[n.name] in topology.parent_of]
        buses = [_bus(node, topology, sites, reading) for node in live]
    except ArithmeticError:
        raise InputError(
            f"{network.source}: an impedance or power is too large, or two impedances cancel"
        ) from None
    generators = [generator for site in sites.values() for generator in site.generators]
    notes = [*network.notes, *_topology_notes(network, topology)]
    notes += generator_notes(generators, reading)

    limited = {n.name: n for n in live if topology.site_of[n.name] not in topology.v_set_pu}
    if reading.source_limits:
        buses = [_with_limits(bus, limited.get(bus.name)) for bus in buses]
    else:
        notes += _limit_notes(limited.values())
    return validate(Feeder(tuple(buses), network.name, tuple(notes)), network.source)


def _gather_sites(network: Network, topology: Topology) -> dict[str, _TiedBuses]:
    sites: dict[str, _TiedBuses] = defaultdict(_TiedBuses)
    for node in network.nodes.values():
        site = sites[topology.site_of[node.name]]
        site.load_kva += node.load_kva
        site.shunt_kva += node.shunt_kva
    for name, generators in generators_by_site(network, topology).items():
        sites[name].generators = generators
    for name, parent in topology.parent_of.items():
        for stub in topology.stubs.get(name, ()):
            sites[name].admittance += _stub_admittance(stub, network.source)
        if parent is not None:
            feed = sites[name].feed = _in_parallel(topology.feeds[name], network.source)
            sites[parent].admittance += feed.start_admittance / feed.tap**2
            sites[name].admittance += feed.end_admittance
    return sites


def _stub_admittance(stub: Branch, source: str) -> complex:
    """What a site sees of a branch that is open at its far end, or whose ends are tied."""
    if stub.end is None:
        far = stub.end_admittance / (1.0 + stub.impedance * stub.end_admittance)
        return (stub.start_admittance + far) / stub.tap**2
    if stub.tap != 1.0 or stub.shift_degrees:
        raise InputError(f"{source}: a loop runs through {stub.label}, whose two ends are joined")
    return stub.start_admittance + stub.end_admittance


def _in_parallel(branches: Sequence[Branch], source: str) -> Branch:
    """One branch with the admittance matrix of several."""
    first = branches[0]
    if len(branches) == 1:
        return first
    shorts = [branch for branch in branches if not branch.impedance]
    shifted = any(
        abs(math.remainder(b.shift_degrees - first.shift_degrees, 360.0)) > 1e-9 for b in branches
    )
    if shifted or (shorts and any(branch.tap != first.tap for branch in branches)):
        raise InputError(
            f"{source}: a loop runs through {some_of(branch.label for branch in branches)}, which "
            f"are in parallel but differ in {'phase shift' if shifted else 'ratio'}; open one"
        )
    at_start = sum(branch.start_admittance / branch.tap**2 for branch in branches)
    at_end = sum(branch.end_admittance for branch in branches)
    if all(branch.tap == first.tap for branch in branches):
        tap = first.tap
        impedance = 0j if shorts else 1.0 / sum(1.0 / branch.impedance for branch in branches)
    else:
        # Unequal taps drive a current round the pair, which shows as an admittance at each end.
        own, mutual, referred = (
            sum(1.0 / (branch.impedance * branch.tap**power) for branch in branches)
            for power in range(3)
        )
        tap = abs(own / mutual)
        impedance = 1.0 / (mutual * tap)
        at_start += referred - mutual / tap
        at_end += own - mutual * tap
    return first._replace(
        impedance=impedance, start_admittance=at_start * tap**2, end_admittance=at_end, tap=tap
    )


def _bus(
    node: NetworkBus, topology: Topology, sites: dict[str, _TiedBuses], reading: Reading
) -> Bus:
    if topology.site_of[node.name] != node.name:
        return Bus(node.name, topology.site_of[node.name], v_nom_kv=node.v_nom_kv)
    site = sites[node.name]
    base_ohm = 1000.0 * node.v_nom_kv**2 / BASE_KVA
    impedance_ohm = site.feed.impedance * base_ohm if site.feed else 0j
    no_load_kva = site.admittance.conjugate() * BASE_KVA

    headrooms = [headroom_kvar(generator, reading) for generator in site.generators]
    q_set_kvar = sum(g.q_kvar for g, h in zip(site.generators, headrooms, strict=True) if h)
    q_fixed_kvar = sum(generator.q_kvar for generator in site.generators) - q_set_kvar
    p_generated_kw = sum(generator.p_kw for generator in site.generators)
    p_pv_kw = _tidy(max(p_generated_kw, 0.0))
    return Bus(
        name=node.name,
        parent=topology.parent_of[node.name],
        r_ohm=_tidy(impedance_ohm.real),
        x_ohm=_tidy(impedance_ohm.imag),
        p_load_kw=_tidy(site.load_kva.real - min(p_generated_kw, 0.0)),
        q_load_kvar=_tidy(site.load_kva.imag - q_fixed_kvar),
        p_pv_kw=p_pv_kw,
        # The rating of one inverter that has the headroom of them all.
        s_inverter_kva=_tidy(math.hypot(p_pv_kw, sum(headrooms))),
        v_nom_kv=node.v_nom_kv,
        v_set_pu=topology.v_set_pu.get(node.name),
        tap=_tidy(site.feed.tap) if site.feed else 1.0,
        p_shunt_kw=_tidy(site.shunt_kva.real),
        q_shunt_kvar=_tidy(site.shunt_kva.imag + no_load_kva.imag),
        p_no_load_kw=_tidy(no_load_kva.real),
        q_set_kvar=_tidy(q_set_kvar),
    )


def _tidy(value: float) -> float:
    """Drop the rounding noise of the trip through per unit, so that 0.0922 Ω reads 0.0922."""
    return float(f"{value:.12g}") + 0.0


def _with_limits(bus: Bus, node: NetworkBus | None) -> Bus:
    return replace(bus, v_min_pu=node.v_min_pu, v_max_pu=node.v_max_pu) if node else bus


def _limit_notes(nodes: Iterable[NetworkBus]) -> list[str]:
    ranges = {(n.v_min_pu or DEFAULT_V_MIN_PU, n.v_max_pu or DEFAULT_V_MAX_PU) for n in nodes}
    if ranges <= {(DEFAULT_V_MIN_PU, DEFAULT_V_MAX_PU)}:
        return []
    listed = some_of((f"{lower:g} to {upper:g}" for lower, upper in sorted(ranges)), 3)
    return [f"The source's voltage limits ({listed} pu) are not used; --source-limits keeps them."]


def _topology_notes(network: Network, topology: Topology) -> list[str]:
    notes = []
    site_of = topology.site_of
    if dead := [n for n in network.nodes.values() if site_of[n.name] not in topology.parent_of]:
        load_kw = sum(node.load_kva.real for node in dead)
        p_kw = sum(g.p_kw for g in network.generators if site_of[g.bus] not in topology.parent_of)
        notes.append(
            f"Left out for having no supply: {counted(len(dead), 'bus')} "
            f"({some_of((node.name for node in dead), 20)}) with {load_kw:,.1f} kW of load and "
            f"{p_kw:,.1f} kW of generation."
        )
    if merged := sum(bus != site and site in topology.parent_of for bus, site in site_of.items()):
        notes.append(
            f"Merged by closed switches: {counted(merged, 'bus')}. Each group's setpoint is "
            "listed at one of its buses."
        )
    return notes
