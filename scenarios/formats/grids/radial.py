"""From a network of buses and branches to a feeder, without changing its power flow."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from protocol.local import RatedEnd
from protocol.sums import total
from scenarios.errors import InputError, counted, some_of
from scenarios.feeder import DEFAULT_V_MAX_PU, DEFAULT_V_MIN_PU, Bus, Feeder
from scenarios.formats.grids.equivalents import in_parallel, rated_ends, stub_admittance
from scenarios.formats.grids.inverters import (
    capabilities,
    generator_notes,
    generators_by_site,
    site_limits_kvar,
)
from scenarios.formats.grids.loops import open_loops
from scenarios.formats.grids.network import BASE_KVA, Branch, Generator, Network, NetworkBus
from scenarios.formats.grids.topology import Topology, trace_topology
from scenarios.reading import MAX_POWER, ReadOptions
from scenarios.validation import validate


@dataclass
class _TiedBuses:
    """All that stands at a group of tied buses."""

    load_kva: complex = 0j
    shunt_kva: complex = 0j
    z_load_kva: complex = 0j
    # The branches' own admittance to earth, whose real part is loss.
    admittance: complex = 0j
    feed: Branch | None = None
    generators: Sequence[Generator] = field(default_factory=list)


def to_feeder(network: Network, reading: ReadOptions) -> Feeder:
    """The supplied buses as a valid feeder, in the network's order.

    Of buses that are tied together, one carries all their load and generators, and the others
    hang from it without impedance.
    """
    reread = partial(to_feeder, network)
    network = open_loops(network) if reading.open_loops else network
    topology = trace_topology(network)
    try:
        sites = _gather_sites(network, topology)
        live = [n for n in network.nodes.values() if topology.is_fed(n.name)]
        buses = [_bus(node, topology, sites[node.name], reading) for node in live]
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
    feeder = Feeder(tuple(buses), network.name, tuple(notes), reading, reread, network.units)
    dead = (node for node in network.nodes.values() if not topology.is_fed(node.name))
    loads = (f"the load at bus {n.name!r}" for n in dead if n.load_kva or n.z_load_kva)
    return validate(replace(feeder, unsupplied=tuple(loads)), network.source)


def _gather_sites(network: Network, topology: Topology) -> dict[str, _TiedBuses]:
    sites: dict[str, _TiedBuses] = defaultdict(_TiedBuses)
    for node in network.nodes.values():
        site = sites[topology.site_of[node.name]]
        site.load_kva += node.load_kva
        site.shunt_kva += node.shunt_kva
        site.z_load_kva += node.z_load_kva
    for name, generators in generators_by_site(network, topology).items():
        sites[name].generators = generators
    for name, parent in topology.parent_of.items():
        for stub in topology.stubs.get(name, ()):
            sites[name].admittance += stub_admittance(stub, network.source)
        if parent is not None:
            feed = sites[name].feed = in_parallel(topology.feeds[name], network.source)
            sites[parent].admittance += feed.start_admittance / feed.tap**2
            sites[name].admittance += feed.end_admittance
    return sites


def _bus(node: NetworkBus, topology: Topology, site: _TiedBuses, reading: ReadOptions) -> Bus:
    if topology.site_of[node.name] != node.name:
        return Bus(node.name, topology.site_of[node.name], v_nom_kv=node.v_nom_kv)
    base_ohm = 1000.0 * node.v_nom_kv**2 / BASE_KVA
    impedance_ohm = site.feed.impedance * base_ohm if site.feed else 0j
    no_load_kva = site.admittance.conjugate() * BASE_KVA
    feeds = topology.feeds.get(node.name, ())
    s_max_kva, ends = _line_rating(rated_ends(feeds, site.feed) if site.feed else ())

    able = capabilities(site.generators, reading)
    q_set_kvar = total(each.generator.q_kvar for each in able if not each.is_held)
    q_fixed_kvar = total(generator.q_kvar for generator in site.generators) - q_set_kvar
    p_able_kw = total(each.generator.p_kw for each in able)
    p_fixed_kw = total(each.p_kw for each in site.generators if not each.controllable)
    p_pv_kw = _tidy(max(p_able_kw, 0.0))
    q_min_kvar, q_max_kvar = (q and _tidy(q) for q in site_limits_kvar(able))
    # The rating of one inverter that has the headroom of them all.
    rating_kva = _tidy(math.hypot(p_pv_kw, total(each.headroom_kvar() for each in able)))
    return Bus(
        name=node.name,
        parent=topology.parent_of[node.name],
        r_ohm=_tidy(impedance_ohm.real),
        x_ohm=_tidy(impedance_ohm.imag),
        p_load_kw=_tidy(site.load_kva.real - min(p_able_kw, 0.0) - min(p_fixed_kw, 0.0)),
        q_load_kvar=_tidy(site.load_kva.imag - q_fixed_kvar),
        p_pv_kw=p_pv_kw,
        s_inverter_kva=rating_kva,
        v_nom_kv=node.v_nom_kv,
        v_set_pu=topology.v_set_pu.get(node.name),
        tap=_tidy(site.feed.tap) if site.feed else 1.0,
        p_shunt_kw=_tidy(site.shunt_kva.real),
        q_shunt_kvar=_tidy(site.shunt_kva.imag + no_load_kva.imag),
        p_no_load_kw=_tidy(no_load_kva.real),
        q_set_kvar=_tidy(q_set_kvar),
        q_min_kvar=q_min_kvar if rating_kva else None,
        q_max_kvar=q_max_kvar if rating_kva else None,
        s_max_kva=s_max_kva,
        rated_ends=ends,
        p_pv_fixed_kw=_tidy(max(p_fixed_kw, 0.0)),
        p_z_load_kw=_tidy(site.z_load_kva.real),
        q_z_load_kvar=_tidy(site.z_load_kva.imag),
    )


def _line_rating(ends_kva: Iterable[RatedEnd]) -> tuple[float | None, tuple[RatedEnd, ...]]:
    """The lowest rating, and the distinct ends with theirs as a share of it."""
    # Some grids write 99999 kA for no limit.
    ends = [end for end in ends_kva if end.share <= MAX_POWER]
    if not ends:
        return None, ()
    s_max_kva = min(end.share for end in ends)
    shared = dict.fromkeys(
        RatedEnd(_tidy(end.share / s_max_kva), round(end.p_kw, 9) + 0.0, round(end.q_kvar, 9) + 0.0)
        for end in ends
    )
    return _tidy(s_max_kva), () if list(shared) == [RatedEnd()] else tuple(shared)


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
    if dead := [n for n in network.nodes.values() if not topology.is_fed(n.name)]:
        load_kw = total((node.load_kva + node.z_load_kva).real for node in dead)
        p_kw = total(g.p_kw for g in network.generators if not topology.is_fed(g.bus))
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
