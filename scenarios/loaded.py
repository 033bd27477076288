"""Reading options for a feeder that is already loaded."""

from dataclasses import replace

from scenarios.errors import InputError
from scenarios.feeder import Bus, Feeder
from scenarios.placement import assume_ratings
from scenarios.reading import FORMAT_OPTIONS, ReadOptions, flag
from scenarios.validation import validate

# The fields that options change together. A user's own change to one keeps its whole group.
_GROUPS = (
    ("v_min_pu", "v_max_pu"),
    ("p_pv_kw", "s_inverter_kva", "q_min_kvar", "q_max_kvar", "q_set_kvar", "q_load_kvar"),
)


def with_options(feeder: Feeder, reading: ReadOptions) -> Feeder:
    """The valid feeder that loading with these ratings and limits too would have given."""
    earlier, given = feeder.reading, reading.given()
    if late := [
        flag(name)
        for name, value in given.items()
        if name in FORMAT_OPTIONS and not _same(value, getattr(earlier, name))
    ]:
        raise InputError(
            f"{feeder.name}: is already loaded, so {' and '.join(late)} cannot change how it is "
            "read; give that to load, or run the file itself"
        )
    if not (reading.sets_ratings or reading.source_limits):
        return validate(feeder)
    both = replace(earlier, source_limits=earlier.source_limits or reading.source_limits)
    if reading.sets_ratings:
        ratings = {"rating_factor": reading.rating_factor, "inverter_kva": reading.inverter_kva}
        both = replace(both, pv_kw=None, **ratings)  # type: ignore[arg-type]
    if feeder.reread:
        before, after = feeder.reread(earlier), feeder.reread(both)
        own_notes = (note for note in feeder.notes if note not in before.notes)
        buses = tuple(_brought_up(bus, before, after) for bus in feeder.buses)
        feeder = replace(feeder, buses=buses, notes=(*after.notes, *own_notes))
    return validate(replace(assume_ratings(feeder, reading), placement=both))


def _same(one: object, other: object) -> bool:
    return one is other or (isinstance(one, str | float | int | tuple | list) and one == other)


def _brought_up(bus: Bus, before: Feeder, after: Feeder) -> Bus:
    if (bus_id := before.ids.get(bus.name)) is None:
        return bus
    old, new = before.buses[bus_id], after.buses[bus_id]
    for group in _GROUPS:
        if all(getattr(bus, name) == getattr(old, name) for name in group):
            bus = replace(bus, **{name: getattr(new, name) for name in group})
    return bus
