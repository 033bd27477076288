"""Inverters for feeders that have none, and ratings for inverters that lack one."""

import random
from dataclasses import dataclass, replace
from numbers import Real

from scenarios.errors import InputError, counted
from scenarios.feeder import Bus, Feeder
from scenarios.validation import MAX_POWER

# Leaves 46 % of the PV power as headroom, as in the paper's first cases.
DEFAULT_RATING_FACTOR = 1.1

_RANGES = {
    "pv_share": (0.0, 1.0),
    "pv_kw": (0.0, MAX_POWER),
    "inverter_kva": (1e-6, MAX_POWER),
    "rating_factor": (1.0, 100.0),
}


@dataclass(frozen=True)
class Placement:
    """What to assume where a source is silent. With every field None, nothing is assumed.

    `pv_share` of the buses that have load and no inverter get one, chosen by the seed. Each has
    `pv_kw` of PV, by default as much as its bus's load, and is rated `inverter_kva`, by default
    `rating_factor` times its PV. PV of the source that has no rating gets `rating_factor` times
    its power or, if only that is given, `inverter_kva`. A rating that merely repeats the PV power,
    as in the CIGRE and SimBench grids, counts as none.
    """

    pv_share: float | None = None
    pv_kw: float | None = None
    inverter_kva: float | None = None
    rating_factor: float | None = None

    def __post_init__(self) -> None:
        for name, (lowest, highest) in _RANGES.items():
            value = getattr(self, name)
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if value is not None and not (is_number and lowest <= value <= highest):
                flag = "--" + name.replace("_", "-")
                raise InputError(f"{flag} must be from {lowest:g} to {highest:g}, not {value!r}")
        if self.pv_kw is not None and self.pv_share is None:
            raise InputError("--pv-kw is the size of the PV that --pv-share places; give both")
        if self.pv_kw and self.inverter_kva and self.pv_kw > self.inverter_kva:
            raise InputError(
                f"--pv-kw ({self.pv_kw:g}) is above --inverter-kva ({self.inverter_kva:g})"
            )

    @property
    def sets_ratings(self) -> bool:
        return self.rating_factor is not None or self.inverter_kva is not None

    def assumed_rating_kva(self, p_pv_kw: float) -> float | None:
        """The rating of PV that has none, or None if none is to be assumed."""
        if self.rating_factor is not None:
            return self.rating_factor * p_pv_kw
        return None if self.inverter_kva is None else max(self.inverter_kva, p_pv_kw)

    def rating_note(self, count: int) -> str:
        rating = (
            f"{self.inverter_kva:g} kVA (or its PV power, if more)"
            if self.rating_factor is None
            else f"{self.rating_factor:g} times its PV power"
        )
        unrated = f"{counted(count, 'inverter')} with no rating above the PV power"
        return f"Assumed for {unrated}: each is rated {rating}."


def assume_ratings(feeder: Feeder, placement: Placement) -> Feeder:
    """Rate the inverter of each bus that has PV and no rating, if the placement says how."""
    if not placement.sets_ratings:
        return feeder
    buses = [
        replace(bus, s_inverter_kva=placement.assumed_rating_kva(bus.p_pv_kw) or 0.0)
        if _is_unrated(bus)
        else bus
        for bus in feeder.buses
    ]
    count = sum(new is not old for new, old in zip(buses, feeder.buses, strict=True))
    return feeder.with_buses(buses, [placement.rating_note(count)]) if count else feeder


def place_inverters(feeder: Feeder, placement: Placement, seed: int) -> Feeder:
    """Add PV inverters to a valid feeder, at `pv_share` of the buses that have load and none."""
    if not placement.pv_share:
        return feeder
    free_ids = [
        bus_id
        for bus_id, bus in enumerate(feeder.buses)
        if bus.parent is not None and bus.p_load_kw > 0.0 and not bus.s_inverter_kva
    ]
    if not free_ids:
        note = "No PV was placed: there is no bus with load and without an inverter."
        return feeder.with_buses(feeder.buses, [note])
    # One order for all shares, so that a larger share keeps the inverters of a smaller one.
    random.Random(f"placement, seed {seed}").shuffle(free_ids)
    chosen_ids = free_ids[: max(1, round(placement.pv_share * len(free_ids)))]
    buses = list(feeder.buses)
    for bus_id in chosen_ids:
        buses[bus_id] = _with_inverter(buses[bus_id], placement)
    p_pv_kw = sum(buses[bus_id].p_pv_kw for bus_id in chosen_ids)
    rating_kva = sum(buses[bus_id].s_inverter_kva for bus_id in chosen_ids)
    sized_by_load = placement.inverter_kva is None and not placement.pv_kw
    note = (
        f"Assumed PV inverters at {len(chosen_ids):,} of the {len(free_ids):,} buses with load and "
        f"none (seed {seed}), {'sized by their loads' if sized_by_load else 'all of one size'}: "
        f"{p_pv_kw:,.1f} kW and {rating_kva:,.1f} kVA in all."
    )
    return feeder.with_buses(buses, [note])


def _is_unrated(bus: Bus) -> bool:
    has_pv = isinstance(bus.p_pv_kw, Real) and bus.p_pv_kw > 0.0
    return has_pv and bus.s_inverter_kva in (0.0, bus.p_pv_kw)


def _with_inverter(bus: Bus, placement: Placement) -> Bus:
    factor = placement.rating_factor or DEFAULT_RATING_FACTOR
    rating_kva = placement.inverter_kva or factor * (placement.pv_kw or bus.p_load_kw)
    p_pv_kw = placement.pv_kw
    if p_pv_kw is None:
        p_pv_kw = rating_kva / factor if placement.inverter_kva else bus.p_load_kw
    return replace(bus, p_pv_kw=float(p_pv_kw), s_inverter_kva=float(rating_kva))
