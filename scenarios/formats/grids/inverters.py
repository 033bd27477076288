"""The generators of a site as one inverter, and its setpoint shared out among them again."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from scenarios.errors import InputError, counted, some_of
from scenarios.feeder import Bus, Feeder
from scenarios.formats.grids.network import Generator, Network
from scenarios.formats.grids.topology import Topology, trace_topology
from scenarios.reading import Reading


class Shares(NamedTuple):
    """Setpoints by generator key, and the buses whose inverter the source does not have yet."""

    q_kvar: dict[int, float]
    added: list[tuple[Bus, float]]


def headroom_kvar(generator: Generator, reading: Reading) -> float:
    """How much reactive power the generator can give or take, the same either way."""
    rating_kva = generator.rating_kva if _is_rated(generator) else None
    if _is_unbounded(generator):
        rating_kva = reading.assumed_rating_kva(generator.peak_kw) or 0.0
    bounds = _q_bounds_kvar(generator)
    if rating_kva is not None:
        bounds.append(math.sqrt(max(rating_kva**2 - generator.p_kw**2, 0.0)))
    return max(min(bounds), 0.0)


def generators_by_site(network: Network, topology: Topology) -> dict[str, list[Generator]]:
    by_site = defaultdict(list)
    for generator in network.generators:
        if (site := topology.site_of[generator.bus]) in topology.parent_of:
            by_site[site].append(generator)
    return by_site


def generator_notes(generators: Sequence[Generator], reading: Reading) -> list[str]:
    notes = []
    unrated = sum(map(_is_unbounded, generators))
    if unrated and reading.sets_ratings:
        notes.append(reading.rating_note(unrated))
    elif unrated:
        notes.append(
            f"Held at the given reactive power: {counted(unrated, 'generator')} with no rating "
            "above the real power. --rating-factor assumes one."
        )
    if lopsided := sum(len(set(_q_bounds_kvar(generator))) > 1 for generator in generators):
        notes.append(
            f"The reactive limits of {counted(lopsided, 'generator')} differ in the two "
            "directions; the tighter one is used for both."
        )
    return notes


def share_setpoints(
    network: Network, q_kvar_by_bus: Mapping[str, float], feeder: Feeder | None
) -> Shares:
    """Share each site's setpoint by headroom. `feeder` knows the inverters that were assumed."""
    topology = trace_topology(network)
    by_site = generators_by_site(network, topology)
    reading = feeder.reading if feeder else Reading()
    if unknown := [repr(name) for name in q_kvar_by_bus if name not in topology.site_of]:
        raise InputError(f"{network.source}: has no bus in service named {some_of(unknown)}")
    q_kvar_by_site: dict[str, float] = defaultdict(float)
    for name, q_kvar in q_kvar_by_bus.items():
        q_kvar_by_site[topology.site_of[name]] += q_kvar

    shares = Shares({}, [])
    problems = []
    for site, q_kvar in q_kvar_by_site.items():
        if site in topology.v_set_pu:
            continue
        headrooms = {g.key: headroom_kvar(g, reading) for g in by_site[site]}
        total_kvar = sum(headrooms.values())
        bus = feeder.buses[feeder.ids[site]] if feeder and site in feeder.ids else None
        has_own = total_kvar > 0.0 or sum(g.p_kw for g in by_site[site]) > 0.0
        if bus and bus.s_inverter_kva and not has_own:
            shares.added.append((bus, q_kvar))
            total_kvar = math.sqrt(bus.s_inverter_kva**2 - bus.p_pv_kw**2)
        shares.q_kvar.update({k: q_kvar * h / total_kvar for k, h in headrooms.items() if h})
        if not abs(q_kvar) <= total_kvar * (1.0 + 1e-6) + 1e-6:
            hint = "" if feeder else "; if inverters or ratings were assumed, pass the run's feeder"
            problems.append(
                f"bus {site}: {q_kvar:g} kvar is beyond its headroom of {total_kvar:g} kvar{hint}"
            )
    if problems:
        raise InputError.listing(network.source, problems)
    return shares


def _is_rated(generator: Generator) -> bool:
    # Many published grids fill the rating with a copy of the real power.
    return (generator.rating_kva or 0.0) > abs(generator.p_kw) * (1.0 + 1e-9)


def _is_unbounded(generator: Generator) -> bool:
    return not _is_rated(generator) and len(_q_bounds_kvar(generator)) < 2


def _q_bounds_kvar(generator: Generator) -> list[float]:
    upper, lower = generator.q_max_kvar, generator.q_min_kvar
    return ([] if upper is None else [upper]) + ([] if lower is None else [-lower])
