"""The setpoint of a site, shared out among its generators again."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from protocol.sums import total
from scenarios.errors import InputError, some_of
from scenarios.feeder import Feeder
from scenarios.formats.grids.inverters import Capability, capabilities, generators_by_site
from scenarios.formats.grids.loops import open_loops
from scenarios.formats.grids.network import Branch, Generator, Network
from scenarios.formats.grids.topology import trace_topology
from scenarios.reading import ReadOptions

# The key of an inverter that was placed, and that the source does not have yet.
_PLACED = -1


class Shares(NamedTuple):
    """What to change in a source. Powers are by generator key, and `p_kw` only where curtailed."""

    q_kvar: dict[int, float]
    p_kw: dict[int, float]
    added: list[Generator]
    opened: list[Branch]


def share_setpoints(
    network: Network,
    q_kvar_by_bus: Mapping[str, float],
    p_kw_by_bus: Mapping[str, float],
    feeder: Feeder | None,
) -> Shares:
    """`feeder` knows the inverters and ratings that were assumed, and whether loops were opened."""
    reading = feeder.reading if feeder else ReadOptions()
    network = open_loops(network) if reading.open_loops else network
    topology = trace_topology(network)
    by_site = generators_by_site(network, topology)
    names = dict.fromkeys((*q_kvar_by_bus, *p_kw_by_bus))
    if unknown := [repr(name) for name in names if name not in topology.site_of]:
        raise InputError(f"{network.source}: has no bus in service named {some_of(unknown)}")
    if alone := [repr(name) for name in p_kw_by_bus if name not in q_kvar_by_bus]:
        raise InputError(f"{network.source}: bus {some_of(alone)} has a real power but no kvar")
    q_kvar_by_site: dict[str, float] = defaultdict(float)
    p_kw_by_site: dict[str, float] = defaultdict(float)
    for name in names:
        site = topology.site_of[name]
        q_kvar_by_site[site] += q_kvar_by_bus[name]
        if name in p_kw_by_bus and (p_kw_by_bus[name] or name == site):
            p_kw_by_site[site] += p_kw_by_bus[name]

    shares = Shares({}, {}, [], network.opened)
    problems = []
    for site, q_kvar in q_kvar_by_site.items():
        if site in topology.v_set_pu:
            continue
        able = capabilities(by_site[site], reading)
        has_own = _available_kw(able) or any(each.headroom_kvar() for each in able)
        bus = feeder.buses[feeder.ids[site]] if feeder and site in feeder.ids else None
        if bus and bus.s_inverter_kva and not has_own:
            placed = Generator(_PLACED, site, bus.p_pv_kw, 0.0, bus.p_pv_kw, bus.s_inverter_kva)
            able = [*able, Capability(placed, bus.s_inverter_kva)]
        try:
            _share(able, q_kvar, p_kw_by_site.get(site), shares)
        except ValueError as cause:
            hint = "" if feeder else "; if inverters or ratings were assumed, pass the run's feeder"
            problems.append(f"bus {site}: {cause}{hint}")
    if problems:
        raise InputError.listing(network.source, problems)
    return shares


def _share(able: Sequence[Capability], q_kvar: float, p_kw: float | None, shares: Shares) -> None:
    powers_kw = _real_powers_kw(able, p_kw)
    ranges = [each.q_range_kvar(p) for each, p in zip(able, powers_kw, strict=True)]
    for each, p, q in zip(able, powers_kw, _reactive_powers_kvar(ranges, q_kvar), strict=True):
        generator = each.generator
        if generator.key == _PLACED:
            shares.added.append(generator._replace(p_kw=p, q_kvar=q))
            continue
        if p != generator.p_kw:
            shares.p_kw[generator.key] = p
        if q or not each.is_held:
            shares.q_kvar[generator.key] = q


def _available_kw(able: Sequence[Capability]) -> float:
    # A placed inverter's power comes on top of whatever the others absorb.
    own_kw = total(each.generator.p_kw for each in able if each.generator.key != _PLACED)
    return max(own_kw, 0.0) + total(c.generator.p_kw for c in able if c.generator.key == _PLACED)


def _real_powers_kw(able: Sequence[Capability], p_kw: float | None) -> list[float]:
    """All give up the same share, which frees at least the headroom that one inverter would."""
    given_kw = [each.generator.p_kw for each in able]
    available_kw = _available_kw(able)
    if p_kw is None or math.isclose(p_kw, available_kw, rel_tol=1e-11):
        return given_kw
    slack_kw = 1e-6 * (1.0 + available_kw)
    if not -slack_kw <= p_kw <= available_kw + slack_kw:
        raise ValueError(f"{p_kw:g} kW is not within the 0 to {available_kw:g} kW available")
    cut_kw = min(max(available_kw - p_kw, 0.0), available_kw)
    producing_kw = total(p for p in given_kw if p > 0.0)
    return [p * (1.0 - cut_kw / producing_kw) if p > 0.0 else p for p in given_kw]


def _reactive_powers_kvar(ranges: Sequence[tuple[float, float]], q_kvar: float) -> list[float]:
    """Each starts as near to 0 as it may, and all go the same share of the way to their limits."""
    lowest, highest = (total(pair[side] for pair in ranges) for side in (0, 1))
    slack_kvar = 1e-6 * (1.0 + max(-lowest, highest))
    if not lowest - slack_kvar <= q_kvar <= highest + slack_kvar:
        raise ValueError(f"{q_kvar:g} kvar is beyond its headroom, {lowest:g} to {highest:g} kvar")
    rests = [min(max(0.0, low), high) for low, high in ranges]
    needed_kvar = q_kvar - total(rests)
    rooms = [pair[needed_kvar > 0.0] - rest for pair, rest in zip(ranges, rests, strict=True)]
    way = min(needed_kvar / total(rooms), 1.0) if any(rooms) else 0.0
    return [rest + way * room for rest, room in zip(rests, rooms, strict=True)]
