"""A feeder's taps and switched capacitors: which there are, and the feeder once they have moved."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from protocol.local import BusData
from protocol.steppers import BALANCED_NETWORK, CAPACITOR, Q_SHUNT, RATIO, TAP, Stepper
from scenarios.feeder import Bus, Feeder
from scenarios.three_phase.feeder import ThreePhaseFeeder

F = TypeVar("F", bound=Feeder)
KINDS = TAP, CAPACITOR


def with_steppers(feeder: F, kinds: Collection[str]) -> F:
    """The feeder with all its steppers of these kinds given to the agents."""
    if not kinds:
        return feeder
    found = feeder.find_steppers() if feeder.find_steppers else tuple(_from_columns(feeder))
    return replace(feeder, steppers=tuple(each for each in found if each[1].kind in kinds))


def found_at(feeder: F, positions: Mapping[str, int]) -> F:
    """The feeder with the word that its network already has its steppers at these positions."""
    if not feeder.steppers:
        return feeder
    pairs = zip((bus_id for bus_id, _ in feeder.steppers), _at(feeder, positions), strict=True)
    return replace(feeder, steppers=tuple(pairs))


def moved(feeder: F, positions: Mapping[str, int]) -> F:
    """The feeder with its steppers at these positions. Any that is not named stays."""
    if not (positions and feeder.steppers):
        return feeder
    steppers = _at(feeder, positions)
    if origin := feeder.origin:
        freezing = (*origin.freezing, *setting_commands(feeder, positions))
        feeder = replace(feeder, origin=origin._replace(freezing=freezing))
    return at_levels(feeder, steppers)


def setting_commands(feeder: Feeder, positions: Mapping[str, int]) -> Iterator[str]:
    """What takes a script's steppers to these positions in OpenDSS."""
    setters = dict(feeder.origin.setters if feeder.origin else ())
    for _, each in feeder.steppers:
        if (key := each.keys[0]) in positions:
            yield from setters[key][positions[key] - each.lowest]


def at_levels(feeder: F, steppers: Sequence[Stepper]) -> F:
    """The feeder with its network at the levels of these, which take the place of its steppers."""
    pairs = tuple(zip((bus_id for bus_id, _ in feeder.steppers), steppers, strict=True))
    data, buses = list(feeder.local_data), list(feeder.buses)
    for (bus_id, old), new in zip(feeder.steppers, steppers, strict=True):
        if new.level == old.level:
            continue
        data[bus_id] = data[bus_id].changed_by(changes := old.changes_to(new.level))
        if not data[bus_id].phases:
            _change_buses(buses, bus_id, feeder.parent_ids[bus_id], data[bus_id], new, changes)
    if isinstance(feeder, ThreePhaseFeeder):
        return replace(feeder, steppers=pairs, phases=tuple(x.phases for x in data if x.phases))
    return replace(feeder, steppers=pairs, buses=tuple(buses))


def _at(feeder: Feeder, positions: Mapping[str, int]) -> list[Stepper]:
    places = ((each, positions.get(each.keys[0])) for _, each in feeder.steppers)
    # A source may stand beyond the range that it states.
    return [
        x if at is None or not 0 <= at - x.lowest < len(x.levels) else x.at(at) for x, at in places
    ]


def _change_buses(
    buses: list[Bus], bus_id: int, parent_id: int, data: BusData, new: Stepper, changes: list[float]
) -> None:
    bus, parent, base_ohm_kw = buses[bus_id], buses[parent_id], 1000.0 * data.v_nom_kv**2
    if new.kind == TAP and bus.tap_step:
        buses[bus_id] = replace(bus, tap_position=new.position)
    elif new.kind == CAPACITOR and bus.capacitor_kvar:
        buses[bus_id] = replace(bus, capacitor_position=new.position)
    else:
        _, r, x, p_shunt, p_no_load, q_shunt, parent_no_load, parent_shunt = changes
        buses[bus_id] = replace(
            bus,
            tap=data.ratio_sq**-0.5 if new.kind == TAP else bus.tap,
            r_ohm=bus.r_ohm + r * base_ohm_kw,
            x_ohm=bus.x_ohm + x * base_ohm_kw,
            p_shunt_kw=bus.p_shunt_kw + p_shunt,
            p_no_load_kw=bus.p_no_load_kw + p_no_load,
            q_shunt_kvar=bus.q_shunt_kvar + q_shunt,
        )
        buses[parent_id] = replace(
            parent,
            p_no_load_kw=parent.p_no_load_kw + parent_no_load,
            q_shunt_kvar=parent.q_shunt_kvar + parent_shunt,
        )


def _from_columns(feeder: Feeder) -> Iterator[tuple[int, Stepper]]:
    """Those of a feeder table, which are named after their buses. A substation's move nothing."""

    def stepper(kind: str, position: float, lowest: float, levels: list[float]) -> Stepper:
        size = len(BALANCED_NETWORK) + 2
        slopes = [0.0] * size
        slopes[RATIO if kind == TAP else Q_SHUNT] = 1.0 if kind == TAP else -1.0
        found = Stepper(
            kind, (bus.name,), 0, 0.0, int(lowest), (*levels,), (*slopes,), (0.0,) * size
        )
        return found.at(int(position))

    for bus_id, bus in enumerate(feeder.buses):
        if bus.tap_step and bus.tap_lowest < bus.tap_highest:
            positions = range(int(bus.tap_lowest), int(bus.tap_highest) + 1)
            ratios_sq = [(1.0 + bus.tap_step * each) ** 2 / bus.tap**2 for each in positions]
            yield bus_id, stepper(TAP, bus.tap_position, bus.tap_lowest, ratios_sq)
        if bus.capacitor_kvar and bus.parent is not None:
            kvar = [bus.capacitor_kvar * each for each in range(int(bus.capacitor_steps) + 1)]
            yield bus_id, stepper(CAPACITOR, bus.capacitor_position, 0, kvar)
