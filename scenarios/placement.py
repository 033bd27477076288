"""Inverters for feeders that have none, and ratings for inverters that lack one."""

import random
from dataclasses import replace
from numbers import Real

from protocol.sums import total
from scenarios.feeder import Bus, Feeder
from scenarios.reading import ReadOptions

# Leaves 46 % of the PV power as headroom, as in the paper's first cases.
DEFAULT_RATING_FACTOR = 1.1


def assume_ratings(feeder: Feeder, reading: ReadOptions) -> Feeder:
    """Rate the inverter of each bus that has PV and no rating, if the options say how."""
    if not reading.sets_ratings:
        return feeder
    buses = [
        replace(bus, s_inverter_kva=reading.assumed_rating_kva(bus.p_pv_kw) or 0.0)
        if _is_unrated(bus)
        else bus
        for bus in feeder.buses
    ]
    count = sum(new is not old for new, old in zip(buses, feeder.buses, strict=True))
    return feeder.with_buses(buses, [reading.rating_note(count)]) if count else feeder


def place_inverters(feeder: Feeder, reading: ReadOptions) -> Feeder:
    """Add PV inverters to a valid feeder, at `pv_share` of the buses that have load and none."""
    if not reading.pv_share:
        return feeder
    free_ids = [
        bus_id
        for bus_id, bus in enumerate(feeder.buses)
        if bus.parent is not None and _load_kw(bus) > 0.0 and not bus.s_inverter_kva
    ]
    if not free_ids:
        note = "No PV was placed: there is no bus with load and without an inverter."
        return feeder.with_buses(feeder.buses, [note])
    # One order for all shares, so that a larger share keeps the inverters of a smaller one.
    random.Random(f"placement, seed {reading.seed}").shuffle(free_ids)
    chosen_ids = free_ids[: max(1, round(reading.pv_share * len(free_ids)))]
    buses = list(feeder.buses)
    for bus_id in chosen_ids:
        buses[bus_id] = _with_inverter(buses[bus_id], reading)
    p_pv_kw = total(buses[bus_id].p_pv_kw for bus_id in chosen_ids)
    rating_kva = total(buses[bus_id].s_inverter_kva for bus_id in chosen_ids)
    sized_by_load = reading.inverter_kva is None and not reading.pv_kw
    sized = "sized by their loads" if sized_by_load else "all of one size"
    note = (
        f"Assumed PV inverters at {len(chosen_ids):,} of the {len(free_ids):,} buses with load and "
        f"none (seed {reading.seed}), {sized}: "
        f"{p_pv_kw:,.1f} kW and {rating_kva:,.1f} kVA in all."
    )
    return feeder.with_buses(buses, [note])


def _load_kw(bus: Bus) -> float:
    return bus.p_load_kw + bus.p_z_load_kw


def _is_unrated(bus: Bus) -> bool:
    has_pv = isinstance(bus.p_pv_kw, Real) and bus.p_pv_kw > 0.0
    return has_pv and bus.s_inverter_kva in (0.0, bus.p_pv_kw)


def _with_inverter(bus: Bus, reading: ReadOptions) -> Bus:
    factor = reading.rating_factor or DEFAULT_RATING_FACTOR
    rating_kva = reading.inverter_kva or factor * (reading.pv_kw or _load_kw(bus))
    p_pv_kw = reading.pv_kw
    if p_pv_kw is None:
        p_pv_kw = rating_kva / factor if reading.inverter_kva else _load_kw(bus)
    return replace(
        bus,
        p_pv_kw=float(p_pv_kw),
        s_inverter_kva=float(rating_kva),
        q_min_kvar=None,
        q_max_kvar=None,
    )
