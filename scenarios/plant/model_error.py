"""A feeder that differs from the one on record: by longer lines, or as another source has it."""

import math
import random
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from scenarios.errors import InputError, counted
from scenarios.feeder import Bus, Feeder
from scenarios.reading import FORMAT_OPTIONS, ReadOptions
from scenarios.sources import load_feeder
from scenarios.validation import validate

_INVERTER = ("p_pv_kw", "s_inverter_kva", "q_min_kvar", "q_max_kvar")
# An agent knows its own inverter and its own aims. A plant may repeat them or leave them out.
_KNOWN_TO_AGENTS = (
    *_INVERTER,
    *("v_min_pu", "v_max_pu", "v_weight_kw", "q_price_kw_per_kvar", "curtail_price"),
)
_UNSET = Bus("")


def length_factors(count: int, error: float, seed: int) -> list[float]:
    """For the line to each bus, how many times as long it is as on record."""
    rng = random.Random(f"model error, seed {seed}")
    return [1.0 + error * rng.random() for _ in range(count)]


def with_longer_lines(feeder: Feeder, error: float, seed: int) -> Feeder:
    """Each line's impedance grows by its own share, drawn evenly between 0 and `error`."""
    factors = length_factors(len(feeder), error, seed)
    return feeder.with_buses(
        replace(bus, r_ohm=bus.r_ohm * factor, x_ohm=bus.x_ohm * factor)
        for bus, factor in zip(feeder.buses, factors, strict=True)
    )


def load_plant(source: Any, record: Feeder, reading: ReadOptions) -> Feeder:
    """The source's lines and loads, in the order of `record` and with its inverters and limits."""
    plant = read_plant(source, reading)
    where = f"--plant {source if isinstance(source, str) else plant.name}"
    if plant.three_phase:
        raise InputError(f"{where}: has three phases, and a plant must be balanced")
    if problems := list(_misfits(plant, record)):
        raise InputError.listing(where, problems)
    pairs = [(plant.buses[plant.ids[bus.name]], bus) for bus in record.buses]
    notes = [f"Plant: {note}" for note in plant.notes if note not in record.notes]
    if count := sum(_is_unrecorded_inverter(*pair) for pair in pairs):
        notes.append(
            f"The plant has {counted(count, 'inverter')} that the feeder lacks. Such PV follows "
            "the profile at q = 0, under every controller."
        )
    if count := sum(
        bool(known.s_inverter_kva and not real.s_inverter_kva) for real, known in pairs
    ):
        notes.append(f"The plant takes {counted(count, 'inverter')} from the feeder.")
    buses = tuple(_as_it_is(*pair) for pair in pairs)
    return validate(Feeder(buses, plant.name, tuple(notes)))


def read_plant(source: Any, reading: ReadOptions) -> Feeder:
    """Read it with the feeder's options, or without those that its kind of file has no use for."""
    reading = replace(reading, pv_share=None, pv_kw=None)
    plain = ReadOptions(**{k: v for k, v in reading.given().items() if k not in FORMAT_OPTIONS})
    try:
        return load_feeder(source, reading)
    except InputError as error:
        if plain.given().keys() == reading.given().keys():
            raise
        try:
            return load_feeder(source, plain)
        except InputError as other:
            raise InputError(f"{error}\nWithout the feeder's reading options: {other}") from None


def _is_unrecorded_inverter(real: Bus, known: Bus) -> bool:
    return bool(real.s_inverter_kva and not known.s_inverter_kva)


def _as_it_is(real: Bus, known: Bus) -> Bus:
    own = {name: getattr(known, name) for name in (*_KNOWN_TO_AGENTS, "q_set_kvar")}
    if real.s_max_kva is None:
        own |= {"s_max_kva": known.s_max_kva, "rated_ends": known.rated_ends}
    if _is_unrecorded_inverter(real, known):
        own["p_pv_fixed_kw"] = real.p_pv_fixed_kw + real.p_pv_kw
    return replace(real, **own)


def _misfits(plant: Feeder, record: Feeder) -> Iterator[str]:
    for bus in plant.buses:
        if bus.name not in record.ids:
            yield f"has a bus {bus.name!r} that the feeder lacks"
    for known, data in zip(record.buses, record.local_data, strict=True):
        if (bus_id := plant.ids.get(known.name)) is None:
            yield f"lacks the feeder's bus {known.name!r}"
            continue
        real, place = plant.buses[bus_id], f"bus {known.name!r}"
        if real.parent != known.parent:
            yield f"{place} has the parent {real.parent!r}, and in the feeder {known.parent!r}"
        if not math.isclose(kv := plant.local_data[bus_id].v_nom_kv, data.v_nom_kv, rel_tol=1e-6):
            yield f"{place} is at {kv:g} kV, and in the feeder at {data.v_nom_kv:g} kV"
        for name in _KNOWN_TO_AGENTS:
            value, on_record = getattr(real, name), getattr(known, name)
            if name in _INVERTER and _is_unrecorded_inverter(real, known):
                continue
            stated = value != getattr(_UNSET, name) or (name == "p_pv_kw" and real.s_inverter_kva)
            if stated and (on_record is None or not math.isclose(value, on_record, rel_tol=1e-6)):
                yield (
                    f"{place} has {name} {value:g}, and in the feeder {on_record}; an agent knows "
                    "its own inverter and limits, so change them in the feeder"
                )
