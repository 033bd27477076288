"""The checks that every feeder passes before anything is computed on it."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from numbers import Real
from operator import attrgetter
from typing import cast

from protocol.local import RatedEnd
from scenarios.errors import InputError, some_of
from scenarios.feeder import Bus, Feeder
from scenarios.files import suggest
from scenarios.reading import MAX_POWER

MAX_BUSES = 200_000
MAX_NAME_LENGTH = 200
MAX_OHM = 1e6
MAX_POSITION = 100
# Wide enough for any real grid, and narrow enough that no product of them overflows.
RANGES = {
    "r_ohm": (0.0, MAX_OHM),
    "x_ohm": (-MAX_OHM, MAX_OHM),
    "p_load_kw": (-MAX_POWER, MAX_POWER),
    "q_load_kvar": (-MAX_POWER, MAX_POWER),
    "p_pv_kw": (0.0, MAX_POWER),
    "s_inverter_kva": (0.0, MAX_POWER),
    "v_nom_kv": (0.01, 1500.0),
    "v_set_pu": (0.5, 1.5),
    "v_min_pu": (0.1, 1.5),
    "v_max_pu": (0.5, 2.0),
    "tap": (0.5, 2.0),
    "p_shunt_kw": (-MAX_POWER, MAX_POWER),
    "q_shunt_kvar": (-MAX_POWER, MAX_POWER),
    "p_no_load_kw": (-MAX_POWER, MAX_POWER),
    "v_weight_kw": (0.0, 1e12),
    "q_price_kw_per_kvar": (0.0, 1e6),
    "q_set_kvar": (-MAX_POWER, MAX_POWER),
    "q_min_kvar": (-MAX_POWER, MAX_POWER),
    "q_max_kvar": (-MAX_POWER, MAX_POWER),
    "s_max_kva": (1e-3, MAX_POWER),
    "curtail_price": (0.0, 1e6),
    "p_pv_fixed_kw": (0.0, MAX_POWER),
    "p_z_load_kw": (-MAX_POWER, MAX_POWER),
    "q_z_load_kvar": (-MAX_POWER, MAX_POWER),
    "tap_step": (-0.2, 0.2),
    **dict.fromkeys(("tap_position", "tap_lowest", "tap_highest"), (-MAX_POSITION, MAX_POSITION)),
    "capacitor_kvar": (-MAX_POWER, MAX_POWER),
    "capacitor_position": (0.0, MAX_POSITION),
    "capacitor_steps": (1.0, MAX_POSITION),
}
MAX_TAP_PRODUCT = 10.0

_STEPPER_COLUMNS = [name for name in RANGES if name.startswith(("tap_", "capacitor_"))]
_STEPPER_VALUES = attrgetter(*_STEPPER_COLUMNS)
_NO_STEPPERS = _STEPPER_VALUES(Bus(""))
_MAY_BE_NONE = {each.name for each in fields(Bus) if each.default is None}
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
# A search for the nearest name reads every name, so only the first few orphans get one.
_MAX_SUGGESTIONS = 3

# A bus's id, or None for the feeder as a whole, and what is wrong.
BusProblem = tuple[int | None, str]


def validate(
    feeder: Feeder,
    source: str | None = None,
    row_numbers: Sequence[int] | None = None,
    found_earlier: Sequence[BusProblem] = (),
) -> Feeder:
    """Return the feeder, or raise one InputError with all its problems and those of its reader."""
    source = source or feeder.name
    buses = feeder.buses
    if len(buses) > MAX_BUSES:
        raise InputError(f"{source}: {len(buses):,} buses is more than the limit of {MAX_BUSES:,}")
    problems = list(found_earlier)
    for bus_id, bus in enumerate(buses):
        problems += [(bus_id, text) for text in (*_name_problems(bus), *_value_problems(bus))]
    if all(isinstance(bus.name, str) and isinstance(bus.parent, str | None) for bus in buses):
        problems += _tree_problems(buses, row_numbers)
    if not problems:
        problems += _tap_problems(feeder)
    if not problems:
        return feeder

    def placed(bus_id: int | None, text: str) -> str:
        if bus_id is None:
            return text
        bus = f"bus {_quoted(buses[bus_id].name)}"
        return f"row {row_numbers[bus_id]} ({bus}): {text}" if row_numbers else f"{bus}: {text}"

    problems.sort(key=lambda problem: -1 if problem[0] is None else problem[0])
    raise InputError.listing(source, [placed(*problem) for problem in problems])


def validate_limits(feeder: Feeder) -> Feeder:
    """Validate only the voltage limits, which every bus of this valid feeder has been given."""
    (lowest, low_top), (high_bottom, highest) = RANGES["v_min_pu"], RANGES["v_max_pu"]
    limits = {(bus.v_min_pu or 0.0, bus.v_max_pu or 0.0) for bus in feeder.buses}
    fit = all(lowest <= a <= low_top and high_bottom <= b <= highest and a < b for a, b in limits)
    return feeder if fit else validate(feeder)


def _name_problems(bus: Bus) -> Iterator[str]:
    if not (isinstance(bus.name, str) and isinstance(bus.parent, str | None)):
        yield "the names of a bus and its parent must be text"
    elif not bus.name:
        yield "the bus has no name"
    elif len(bus.name) > MAX_NAME_LENGTH:
        yield f"the name is longer than {MAX_NAME_LENGTH} characters"
    elif bus.name != bus.name.strip() or _CONTROL_CHARACTER.search(bus.name):
        yield "the name holds a control character, or starts or ends with a space"


def _value_problems(bus: Bus) -> Iterator[str]:
    faulty = set()
    for column, (lowest, highest) in RANGES.items():
        value = getattr(bus, column)
        if value is None and column in _MAY_BE_NONE:
            continue
        if type(value) is not float and not isinstance(value, Real):
            yield f"{column} is {value!r}, not a number"
        elif lowest <= cast(float, value) <= highest:
            continue
        elif value != value:
            yield f"{column} is NaN, not a number"
        elif value < 0.0 == lowest:
            yield f"{column} is negative ({value})"
        else:
            yield f"{column} is {value}, outside {lowest:g} to {highest:g}"
        faulty.add(column)

    if not faulty & {"p_pv_kw", "s_inverter_kva"} and bus.p_pv_kw > bus.s_inverter_kva:
        if bus.s_inverter_kva:
            yield (
                f"p_pv_kw ({bus.p_pv_kw:.10g}) is above the inverter's rating, s_inverter_kva "
                f"({bus.s_inverter_kva:.10g})"
            )
        else:
            yield (
                f"p_pv_kw ({bus.p_pv_kw:.10g}) has no inverter rating; give s_inverter_kva, or "
                "assume one with --rating-factor"
            )
    lower_pu, upper_pu = bus.v_min_pu, bus.v_max_pu
    if not faulty & {"v_min_pu", "v_max_pu"} and lower_pu and upper_pu and lower_pu >= upper_pu:
        yield f"v_min_pu ({lower_pu:g}) is not below v_max_pu ({upper_pu:g})"
    if bus.parent is not None and bus.v_set_pu is not None:
        yield "v_set_pu is for substations only, and this bus has a parent"
    if not faulty & {"q_min_kvar", "q_max_kvar", "s_inverter_kva"}:
        yield from _reactive_limit_problems(bus)
    if _STEPPER_VALUES(bus) != _NO_STEPPERS and faulty.isdisjoint(_STEPPER_COLUMNS):
        yield from _stepper_problems(bus)
    if bus.parent is None and bus.s_max_kva is not None:
        yield "has no parent and so no line: s_max_kva must be empty"
    if not (isinstance(bus.rated_ends, tuple) and all(map(_is_rated_end, bus.rated_ends))):
        yield "rated_ends must each hold a share above 0, and finite kW and kvar"


def _stepper_problems(bus: Bus) -> Iterator[str]:
    for column in (each for each in _STEPPER_COLUMNS if each not in ("tap_step", "capacitor_kvar")):
        if (value := getattr(bus, column)) != int(value):
            yield f"{column} is {value:g}, not a whole number"
    if not bus.tap_lowest <= bus.tap_position <= bus.tap_highest:
        yield f"tap_position is {bus.tap_position:g}, outside tap_lowest to tap_highest"
    if abs(bus.tap_step) * max(-bus.tap_lowest, bus.tap_highest) > 0.5:
        yield "the tap's range changes the voltage by over half; tap_step is a share, as 0.00625"
    if bus.capacitor_position > bus.capacitor_steps:
        yield f"capacitor_position is {bus.capacitor_position:g}, above capacitor_steps"
    if bus.tap_position and not bus.tap_step:
        yield "tap_position needs a tap_step"
    if bus.capacitor_position and not bus.capacitor_kvar:
        yield "capacitor_position needs a capacitor_kvar"
    if bus.tap_step and bus.parent is None:
        yield "has no parent and so no line: tap_step must be empty"


def _reactive_limit_problems(bus: Bus) -> Iterator[str]:
    low, high = bus.q_min_kvar, bus.q_max_kvar
    if low is not None and high is not None and low > high:
        yield f"q_min_kvar ({low:g}) is above q_max_kvar ({high:g}); absorbing is negative"
    if (low or high) and not bus.s_inverter_kva:
        yield "q_min_kvar and q_max_kvar limit an inverter, and there is none; give s_inverter_kva"


def _is_rated_end(end: object) -> bool:
    finite = isinstance(end, RatedEnd) and all(isinstance(x, Real) and abs(x) < 1e15 for x in end)
    return finite and cast(RatedEnd, end).share > 0.0


def _tree_problems(buses: Sequence[Bus], row_numbers: Sequence[int] | None) -> Iterator[BusProblem]:
    ids: dict[str, int] = {}
    for bus_id, bus in enumerate(buses):
        first_id = ids.setdefault(bus.name, bus_id)
        if first_id != bus_id and bus.name:
            where = f" in row {row_numbers[first_id]}" if row_numbers else ""
            yield bus_id, f"duplicate name, already used{where}; a bus has one row and one parent"

    orphan_ids = [i for i, b in enumerate(buses) if b.parent is not None and b.parent not in ids]
    for count, bus_id in enumerate(orphan_ids):
        parent = str(buses[bus_id].parent)
        others = (name for name in ids if name != buses[bus_id].name)
        hint = suggest(parent, others) if count < _MAX_SUGGESTIONS else ""
        yield bus_id, f"orphan: its parent {_quoted(parent)} is not a bus{hint}"

    yield from _substation_problems(buses)
    yield from _loops(buses, ids)


def _substation_problems(buses: Sequence[Bus]) -> Iterator[BusProblem]:
    root_ids = [bus_id for bus_id, bus in enumerate(buses) if bus.parent is None]
    if not root_ids:
        yield None, "there is no substation: one bus must have an empty parent"
    elif len(root_ids) == len(buses):
        yield None, "there are no lines: a feeder needs a substation and a bus that it feeds"
    for bus_id in root_ids:
        bus = buses[bus_id]
        if len(root_ids) > 1 and bus.v_set_pu is None:
            names = some_of(_quoted(buses[i].name) for i in root_ids[:20] if i != bus_id)
            advice = "name its parent or, if it is one of several substations, give its v_set_pu"
            yield bus_id, f"has no parent, and nor has {names}; {advice}"
            continue
        if bus.v_nom_kv is None:
            yield bus_id, "the substation needs v_nom_kv"
        if bus.r_ohm or bus.x_ohm or bus.tap != 1.0:
            yield bus_id, "has no parent and so no line: r_ohm, x_ohm and tap must be empty"


def _loops(buses: Sequence[Bus], ids: Mapping[str, int]) -> Iterator[BusProblem]:
    walk_that_reached: dict[int, int] = {}
    for start_id in range(len(buses)):
        path: list[int] = []
        bus_id: int | None = start_id
        while bus_id is not None and bus_id not in walk_that_reached:
            walk_that_reached[bus_id] = start_id
            path.append(bus_id)
            parent = buses[bus_id].parent
            bus_id = None if parent is None else ids.get(parent)
        if bus_id is not None and walk_that_reached[bus_id] == start_id:
            loop = [_quoted(buses[i].name) for i in path[path.index(bus_id) :]]
            if len(loop) == 1:
                yield bus_id, "loop: the bus is its own parent"
            else:
                yield bus_id, f"loop: {some_of(loop)} feed each other, and no substation feeds them"


def _tap_problems(feeder: Feeder) -> Iterator[BusProblem]:
    log_products = [0.0] * len(feeder)
    for bus_id in feeder.downward_ids:
        bus = feeder.buses[bus_id]
        if bus.parent is not None:
            log_products[bus_id] = log_products[feeder.parent_ids[bus_id]] + math.log(bus.tap)
        if abs(log_products[bus_id]) > math.log(MAX_TAP_PRODUCT):
            yield bus_id, f"the taps on the way here change the voltage {MAX_TAP_PRODUCT:g}-fold"
            return


def _quoted(name: object) -> str:
    text = repr(name)
    return text if len(text) <= 60 else f"{text[:58]}…'"
