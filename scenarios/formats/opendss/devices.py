"""Loads, generators and PV systems as legs with a law, and the voltages that the limits hold."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from msgspec.structs import replace

from protocol.sums import total
from protocol.three_phase import GROUND, Device, MonitoredVoltage, Phases, PvSystem, Span
from scenarios.formats.opendss.laws import generator_law, load_law
from scenarios.formats.opendss.records import FIXED_KVAR_MODELS, Converter, phasors
from scenarios.formats.opendss.topology import Node

ROOT_3 = math.sqrt(3.0)
# A node with less than this share of its bus's highest voltage is a neutral, or is not fed.
NEUTRAL_SHARE = 0.3
DEAD_PU = 1e-3
# The high leg of a four-wire delta has √3 times the voltage to ground of the other two.
HIGH_LEG_RATIO = 1.5
AGREEMENT = 1e-5


class UnmodelledError(Exception):
    """OpenDSS gives a device a behaviour that no law here has."""


def with_devices(
    bus: Phases, converters: Sequence[Converter], kv: float, v_pu: Sequence[complex]
) -> Phases:
    """`v_pu` is OpenDSS's solution at the bus's nodes, in which each law is checked."""
    loads, fixed, inverters = [], [], []
    for each in converters:
        kind, _, name = each.name.partition(".")
        device = _device(each, bus.nodes, kv)
        at_nodes = [v_pu[bus.nodes.index(number)] if number else 0j for number in each.nodes[0]]
        amps = phasors(each.drawn_amps).tolist()
        drawn = total(v * kv * i.conjugate() for v, i in zip(at_nodes, amps, strict=True))
        p_share, q_share = _shares(device, v_pu)
        if kind in ("Generator", "Storage"):
            # What these give follows from their state, so it is taken from the solution.
            p_kw, q_kvar = drawn.real / (p_share or 1.0), drawn.imag / (q_share or 1.0)
            fixed.append(device._replace(p_kw=p_kw, q_kvar=q_kvar))
            continue
        if each.own_growth:
            each = _grown(each, drawn, complex(p_share * each.p_kw, q_share * each.q_kvar))
            device = _device(each, bus.nodes, kv)
            p_share, q_share = _shares(device, v_pu)
        if each.is_shaped:
            p_kw, q_kvar = drawn.real / (p_share or 1.0), drawn.imag / (q_share or 1.0)
            each, device = (
                replace(each, p_kw=p_kw, q_kvar=q_kvar),
                device._replace(p_kw=p_kw, q_kvar=q_kvar),
            )
        expected = complex(p_share * each.p_kw, q_share * each.q_kvar)
        expected *= 1.0 if kind == "Load" else -1.0
        if abs(drawn - expected) > AGREEMENT * (1.0 + abs(drawn)):
            raise UnmodelledError(
                f"{each.name} draws {drawn:.4f} kVA in OpenDSS, but by its model {expected:.4f}"
            )
        if kind == "Load":
            loads.append(device)
        elif not each.numbers["kva"] > 0.0:
            raise UnmodelledError(f"{each.name} needs a kVA above 0")
        else:
            inverters.append(_inverter(each, device._replace(name=name)))
    return bus._replace(loads=tuple(loads), fixed=tuple(fixed), inverters=tuple(inverters))


def unfed_loads(bus: Phases, v_pu: Sequence[complex]) -> list[str]:
    """The loads with a leg that has next to no voltage, by the bus's base and by their own."""
    with_ground = [*v_pu, 0j]
    return [
        load.name
        for load in bus.loads
        for least_pu in [min(abs(with_ground[a] - with_ground[b]) for a, b in load.legs)]
        if (load.p_kw or load.q_kvar) and least_pu < NEUTRAL_SHARE * min(1.0, load.base_pu)
    ]


def monitored_voltages(
    own: Sequence[Node], name: str, v_pu: Sequence[complex], grounded: set[Node]
) -> tuple[MonitoredVoltage, ...]:
    sizes = {i: abs(v_pu[i]) for i, (bus, _) in enumerate(own) if bus == name}
    least = max(DEAD_PU, NEUTRAL_SHARE * max(sizes.values()))
    live = [
        i
        for i, size in sizes.items()
        if size > (least if own[i][1] <= 3 else max(least, NEUTRAL_SHARE))
    ]
    high_leg = (
        len(live) == 3 and max(sizes.values()) > HIGH_LEG_RATIO * sorted(sizes[i] for i in live)[1]
    )
    if all(own[i] in grounded for i in live) and not high_leg:
        return tuple(MonitoredVoltage(Span(i, GROUND), 1.0) for i in live)
    pairs = zip(live, live[1:] + live[:1] if len(live) > 2 else live[1:], strict=False)
    return tuple(MonitoredVoltage(Span(*pair), 1.0 / ROOT_3) for pair in pairs)


def _device(element: Converter, numbers: tuple[int, ...], kv: float) -> Device:
    law = (load_law if element.name.startswith("Load.") else generator_law)(element)
    if law is None:
        balanced = element.numbers.get("balanced") and element.phases == 3
        how = "Balanced=yes" if balanced else f"Model={element.model}"
        raise UnmodelledError(f"varmesh has no model of {element.name} with {how}")
    ends = [numbers.index(number) if number else GROUND for number in element.nodes[0]]
    legs = tuple(
        Span(ends[i], ends[(i + 1) % len(ends)] if element.delta else ends[-1])
        for i in range(element.phases)
    )
    # With two or three phases, kV is from line to line.
    leg_kv = element.kv / ROOT_3 if element.phases in (2, 3) and not element.delta else element.kv
    return Device(element.name, legs, leg_kv / kv, law, element.p_kw, element.q_kvar)


def _grown(load: Converter, drawn_kva: complex, ungrown_kva: complex) -> Converter:
    """The load with its growth, which OpenDSS tells only by what it draws."""
    fixed_kvar = load.model in FIXED_KVAR_MODELS and not load.as_admittance
    drawn, ungrown = (x.real if fixed_kvar else abs(x) for x in (drawn_kva, ungrown_kva))
    factor = drawn / ungrown if abs(ungrown) > AGREEMENT else 1.0
    if not fixed_kvar:
        return replace(load, p_kw=factor * load.p_kw, q_kvar=factor * load.q_kvar)
    numbers = load.numbers | {"kvar_below_vlow": factor * load.numbers["kvar_below_vlow"]}
    return replace(load, p_kw=factor * load.p_kw, numbers=numbers)


def _inverter(element: Converter, device: Device) -> PvSystem:
    numbers: Mapping[str, float] = element.numbers
    given = device._replace(p_kw=numbers["given_kw"], q_kvar=numbers["given_kvar"])
    available_kw = min(element.p_kw, numbers["kva"])
    no_kvar_kw, full_kvar_kw = (
        max(numbers[key], 0.0) * numbers["pmpp"] / 100.0 for key in ("%pminnovars", "%pminkvarmax")
    )
    if full_kvar_kw:
        # On the slope, OpenDSS takes no order for kvar below the power at which it cuts out.
        loading = numbers["%cutout"] / 100.0
        efficiency = float(np.interp(loading, *element.efficiency)) if element.efficiency else 1.0
        no_kvar_kw = max(no_kvar_kw, min(efficiency * loading * numbers["kva"], full_kvar_kw))
    limits_kvar = numbers["q_min_kvar"], numbers["q_max_kvar"]
    return PvSystem(given, available_kw, numbers["kva"], *limits_kvar, no_kvar_kw, full_kvar_kw)


def _shares(device: Device, v_pu: Sequence[complex]) -> tuple[float, float]:
    """The shares of its P and Q that a device draws at these voltages."""
    with_ground, p_share, q_share = [*v_pu, 0j], 0.0, 0.0
    for start, end in device.legs:
        u = abs(with_ground[start] - with_ground[end]) / device.base_pu
        piece = next((each for each in reversed(device.law) if u > each.above), device.law[0])
        for p, q, exponent in piece.terms:
            p_share, q_share = p_share + p * u**exponent, q_share + q * u**exponent
    return p_share / len(device.legs), q_share / len(device.legs)
