"""A net's tap changers and stepped shunts, as what each position does to its bus."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from protocol.steppers import CAPACITOR, TAP, Stepper, fitted
from scenarios.feeder import Feeder, Steppers
from scenarios.formats.grids.equivalents import in_parallel
from scenarios.formats.grids.loops import open_loops
from scenarios.formats.grids.network import BASE_KVA, Branch
from scenarios.formats.grids.topology import Topology, trace_topology
from scenarios.formats.pandapower.net import open_branches, read_net
from scenarios.formats.pandapower.tables import given, in_service, records
from scenarios.formats.pandapower.time_series import copy_of

MAX_POSITIONS = 201
COLUMNS = {TAP: ("trafo", "tap_pos"), CAPACITOR: ("shunt", "step")}


def finder(net: Any, feeder: Feeder) -> Callable[[], Steppers] | None:
    """Finding them reads the net several times, so it waits until they are asked for."""
    if not (len(net.trafo) or len(net.shunt)):
        return None
    bare = copy_of(net)
    bare.pop("profiles", None)
    return partial(_find, bare, feeder.ids, feeder.reading.open_loops)


def write_positions(net: Any, positions: Mapping[str, int]) -> None:
    for key, position in positions.items():
        kind, _, index = key.partition(":")
        table, column = COLUMNS[kind]
        net[table].at[int(index), column] = position


def _find(net: Any, ids: Mapping[str, int], opens_loops: bool) -> Steppers:
    net = copy_of(net)
    if opens_loops:
        open_branches(net, open_loops(read_net(net)).opened)
    topology = trace_topology(read_net(net))
    return (*_shunts(net, topology, ids), *_taps(net, topology, ids))


def _shunts(net: Any, topology: Topology, ids: Mapping[str, int]) -> Iterator[tuple[int, Stepper]]:
    """One of a single step counts if it is off or has a controller, and is otherwise fixed."""
    controlled = {getattr(each, "shunt_index", None) for each in net.controller["object"]}
    for index, shunt in records(in_service(net, "shunt")):
        site, steps = topology.site_of.get(str(shunt["bus"])), int(given(shunt, "max_step") or 0)
        is_switched = steps > 1 or not shunt["step"] or index in controlled
        is_plain = shunt["q_mvar"] and shunt.get("step_dependency_table") is not True
        if not (site and topology.parent_of.get(site) and is_switched and is_plain):
            continue
        if 0 <= shunt["step"] <= steps < MAX_POSITIONS and steps:
            bus_kv = net.bus.at[shunt["bus"], "vn_kv"]
            scale = 1000.0 * float(bus_kv / (given(shunt, "vn_kv") or bus_kv)) ** 2
            by_step = (0.0, 0.0, 0.0, scale * shunt["p_mw"], 0.0, scale * shunt["q_mvar"], 0.0, 0.0)
            levels, step = tuple(map(float, range(steps + 1))), int(shunt["step"])
            yield (
                ids[site],
                Stepper(
                    CAPACITOR,
                    (str(index),),
                    step,
                    float(shunt["step"]),
                    0,
                    levels,
                    by_step,
                    (0.0,) * 8,
                ),
            )


def _taps(net: Any, topology: Topology, ids: Mapping[str, int]) -> Iterator[tuple[int, Stepper]]:
    """Transformers in parallel count as one, if they have the same range and position."""
    trafos = {
        index: (int(row["tap_min"]), int(row["tap_max"]), int(row["tap_pos"]))
        for index, row in records(in_service(net, "trafo"))
        if None not in (given(row, name) for name in ("tap_min", "tap_max", "tap_pos"))
        if row["tap_min"] <= row["tap_pos"] <= row["tap_max"] < row["tap_min"] + MAX_POSITIONS
        if row.get("tap_dependency_table") is not True
    }
    samples = []
    for share in (0.0, 0.5, 1.0) if trafos else ():
        net.trafo["tap_pos"] = net.trafo["tap_pos"].astype(float)
        for index, (lowest, highest, _) in trafos.items():
            net.trafo.at[index, "tap_pos"] = lowest + share * (highest - lowest)
        samples.append(trace_topology(read_net(net)).feeds)
    for site, feeds in topology.feeds.items():
        ranges = {trafos.get(x.key[1]) if x.key[0] == "trafo" else None for x in feeds}
        if len(ranges) != 1 or not (own := ranges.pop()):
            continue
        networks = [_network(in_parallel(each[site], site)) for each in samples]
        ratios_sq, (lowest, highest, position) = [each[0] for each in networks], own
        if len(set(ratios_sq)) == 3:
            levels = _levels(ratios_sq, highest - lowest)
            names = tuple(str(each.key[1]) for each in feeds)
            stepper = Stepper(TAP, names, 0, 0.0, lowest, levels, *fitted(ratios_sq, networks))
            yield ids[site], stepper.at(position)


def _network(feed: Branch) -> list[float]:
    """As `protocol.steppers` has it."""
    own, parent = BASE_KVA * feed.end_admittance, BASE_KVA * feed.start_admittance / feed.tap**2
    z = feed.impedance / BASE_KVA
    return [feed.tap**-2, z.real, z.imag, 0.0, own.real, -own.imag, parent.real, -parent.imag]


def _levels(ratios_sq: Sequence[float], steps: int) -> tuple[float, ...]:
    """The ratio or its inverse moves evenly, by the side that the tap is on."""

    def bend(power: float) -> float:
        first, middle, last = (each**power for each in ratios_sq)
        return float(abs(first + last - 2.0 * middle) / middle)

    power = min(0.5, -0.5, key=bend)
    first, middle, last = (each**power for each in ratios_sq)
    shares = (step / steps for step in range(steps + 1))
    return tuple(
        (first + x * (last - first) + 2.0 * x * (1.0 - x) * (2.0 * middle - first - last))
        ** (1 / power)
        for x in shares
    )
