"""Fault plans: the flags and the TOML file, checked against the feeder and turned into specs."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple

from coordinator.config.options import checked_values, option
from coordinator.config.settings import HOUR_MS, Settings
from protocol.control import LIE
from protocol.faults import Impairment, Lie, LinkFaults, Slowdown
from protocol.local import ABSURD, FROZEN, MISSING_READING, NO_PARENT
from protocol.sums import total
from scenarios.errors import InputError
from scenarios.feeder import Feeder
from scenarios.files import read_toml, suggest

MAX_ENTRIES = 1000
MAX_ROUND = 10**9
YEAR_S = 365 * 86_400
LEAST_USUAL_PERIOD_S, PERIOD_PER_DELAY = 0.1, 1.25


@dataclass(frozen=True, kw_only=True)
class _WindowEntry:
    start_s: float = option(0.0, float, at_least=0, at_most=YEAR_S)
    end_s: float = option(math.inf, float, above=0)
    start_round: int = option(0, int, at_least=0, at_most=MAX_ROUND)
    end_round: int | None = option(None, int, at_least=1, at_most=MAX_ROUND)
    for_s: float | None = option(None, float, above=0, at_most=YEAR_S)

    def window(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(_WindowEntry)}


@dataclass(frozen=True, kw_only=True)
class _PartitionEntry(_WindowEntry):
    """A choice of link directions. With none of these keys, all of them."""

    sender: str | None = option(None, str, flag="from", metavar="BUS")
    receiver: str | None = option(None, str, flag="to", metavar="BUS")
    between: tuple[str, ...] | None = option(None, str, metavar="BUS", repeats=True)
    bus: str | None = option(None, str, metavar="BUS")

    def covers(self, sender: str, receiver: str) -> bool:
        return (
            self.sender in (None, sender)
            and self.receiver in (None, receiver)
            and self.bus in (None, sender, receiver)
            and self.between in (None, (sender, receiver), (receiver, sender))
        )

    def impairment(self) -> Impairment:
        """A partition, unless a subclass says otherwise."""
        return Impairment(drop=1.0, **self.window())


@dataclass(frozen=True, kw_only=True)
class _LinkEntry(_PartitionEntry):
    delay_ms: float = option(0.0, float, flag="delay", at_least=0, at_most=HOUR_MS)
    jitter_ms: float = option(0.0, float, flag="jitter", at_least=0, at_most=HOUR_MS)
    drop: float = option(0.0, float, at_least=0, at_most=1)
    burst_frames: float = option(1.0, float, at_least=1)
    duplicate: float = option(0.0, float, at_least=0, at_most=1)
    corrupt: float = option(0.0, float, at_least=0, at_most=1)

    def impairment(self) -> Impairment:
        return Impairment(
            delay_s=self.delay_ms / 1000,
            jitter_s=self.jitter_ms / 1000,
            drop=self.drop,
            burst_frames=self.burst_frames,
            duplicate=self.duplicate,
            corrupt=self.corrupt,
            **self.window(),
        )


@dataclass(frozen=True, kw_only=True)
class _SlowEntry(_WindowEntry):
    bus: str = option(MISSING, str, metavar="BUS")
    round_ms: float = option(MISSING, float, above=0, at_most=HOUR_MS)


@dataclass(frozen=True, kw_only=True)
class _CrashEntry:
    bus: str = option(MISSING, str, metavar="BUS")
    at_s: float | None = option(None, float, at_least=0, at_most=YEAR_S)
    at_round: int | None = option(None, int, at_least=1, at_most=MAX_ROUND)
    down_s: float = option(math.inf, float, at_least=0, at_most=YEAR_S)


@dataclass(frozen=True, kw_only=True)
class _LieEntry:
    bus: str = option(MISSING, str, metavar="BUS")
    bias_kvar: float = option(MISSING, float)


@dataclass(frozen=True, kw_only=True)
class _MeterEntry:
    kind: str = option(MISSING, str, choices=(MISSING_READING, FROZEN, ABSURD))
    bus: str | None = option(None, str, metavar="BUS")
    v_pu: float = option(0.0, float)
    start_s: float = option(0.0, float, at_least=0)
    end_s: float = option(math.inf, float, above=0)


@dataclass(frozen=True, kw_only=True)
class _TripEntry:
    bus: str | None = option(None, str, metavar="BUS")
    inverter: str | None = option(None, str)
    start_s: float = option(0.0, float, at_least=0)
    end_s: float = option(math.inf, float, above=0)
    for_s: float = option(math.inf, float, above=0)

    def controls(self, feeder: Feeder) -> tuple[int, ...]:
        return tuple(
            index
            for index, (name, bus_id, data, _) in enumerate(feeder.settable)
            if data.rating_kva and self.bus in (None, feeder.buses[bus_id].name)
            if self.inverter is None or self.inverter.lower() == name.lower()
        )


_SECTIONS = {
    "link": _LinkEntry,
    "partition": _PartitionEntry,
    "slow": _SlowEntry,
    "crash": _CrashEntry,
    "lie": _LieEntry,
    "meter": _MeterEntry,
    "trip": _TripEntry,
}


class MeterFault(NamedTuple):
    """A meter that fails. Its times count from the first step, or from a warm-up's start."""

    kind: str
    bus_id: int | None  # None for all
    v_pu: float  # what an absurd meter shows
    start_s: float
    end_s: float
    label: str


class PlannedTrip(NamedTuple):
    """Inverters that give nothing for a while. Its times count as a meter's do."""

    controls: tuple[int, ...]
    start_s: float
    end_s: float
    label: str


class PlannedCrash(NamedTuple):
    """At a time, or else after a round."""

    at_s: float
    bus_id: int
    down_s: float
    at_round: int | None
    label: str


class PlannedFault(NamedTuple):
    """An entry of the plan other than a crash, and where the agents report that it has fired."""

    label: str
    start_s: float
    start_round: int
    places: frozenset[tuple[int, int, int]]  # a bus's id, and its `FiredFault`


@dataclass(frozen=True)
class FaultPlan:
    links: tuple[LinkFaults, ...] = ()
    slowdowns: tuple[Slowdown, ...] = ()
    crashes: tuple[PlannedCrash, ...] = ()
    lies: tuple[Lie, ...] = ()
    entries: tuple[PlannedFault, ...] = ()
    # The file's content, which a result keeps so that it can be replayed.
    document: Mapping[str, Any] = field(default_factory=dict)
    meters: tuple[MeterFault, ...] = ()
    trips: tuple[PlannedTrip, ...] = ()

    def usual_period_s(self, is_online: bool) -> float:
        """A controller's covers the slowest link's lasting delay, with some time to spare."""
        if not is_online:
            return self.typical_delay_s
        delays_s = (
            total(x.delay_s + x.jitter_s for x in link.impairments if _lasts(x))
            for link in self.links
        )
        return max(LEAST_USUAL_PERIOD_S, PERIOD_PER_DELAY * max(delays_s, default=0.0))

    @property
    def typical_delay_s(self) -> float:
        """The median link's mean delay, leaving out passing spells."""
        delays_s = sorted(
            total(each.delay_s for each in link.impairments if _lasts(each)) for link in self.links
        )
        return delays_s[len(delays_s) // 2] if delays_s else 0.0

    @property
    def longest_delay_s(self) -> float:
        delays_s = (total(i.delay_s + i.jitter_s for i in link.impairments) for link in self.links)
        return max(delays_s, default=0.0)


def _lasts(impairment: Impairment) -> bool:
    return (impairment.end_s, impairment.end_round, impairment.for_s) == (math.inf, None, None)


def plan_faults(feeder: Feeder, settings: Settings) -> FaultPlan:
    given = settings.faults or {}
    document, source = (
        (read_toml(Path(given)), given) if isinstance(given, str) else (given, "faults")
    )
    entries = _read_entries(document, feeder, source)
    from_flags = _LinkEntry(
        delay_ms=settings.delay_ms,
        jitter_ms=settings.jitter_ms,
        drop=settings.drop,
        duplicate=settings.duplicate,
        corrupt=settings.corrupt,
    )
    if from_flags != _LinkEntry():
        entries["The fault that the flags set"] = from_flags

    ids, directions = feeder.ids, list(_directions(feeder)) if entries else []
    impairments: dict[tuple[int, int], list[Impairment]] = {
        (ids[a], ids[b]): [] for a, b in directions
    }
    slowdowns: list[Slowdown] = []
    crashes, lies, planned, meters, trips = [], [], [], [], []
    for label, entry in entries.items():
        places = set()
        if isinstance(entry, _CrashEntry):
            at_s = math.inf if entry.at_s is None else entry.at_s
            crashes.append(PlannedCrash(at_s, ids[entry.bus], entry.down_s, entry.at_round, label))
            continue
        if isinstance(entry, _TripEntry):
            end_s = min(entry.end_s, entry.start_s + entry.for_s)
            trips.append(PlannedTrip(entry.controls(feeder), entry.start_s, end_s, label))
            continue
        if isinstance(entry, _MeterEntry):
            where = None if entry.bus is None else ids[entry.bus]
            meters.append(
                MeterFault(entry.kind, where, entry.v_pu, entry.start_s, entry.end_s, label)
            )
            continue
        if isinstance(entry, _PartitionEntry):
            impairment = entry.impairment()
            for ends in ((ids[a], ids[b]) for a, b in directions if entry.covers(a, b)):
                places.add((*ends, len(impairments[ends])))
                impairments[ends].append(impairment)
        elif isinstance(entry, _SlowEntry):
            bus_id = ids[entry.bus]
            places.add((bus_id, bus_id, sum(each.bus_id == bus_id for each in slowdowns)))
            slowdowns.append(Slowdown(bus_id, round_s=entry.round_ms / 1000, **entry.window()))
        elif isinstance(entry, _LieEntry):
            places.add((ids[entry.bus], ids[entry.bus], LIE))
            lies.append(Lie(ids[entry.bus], entry.bias_kvar))
        start = (entry.start_s, entry.start_round) if isinstance(entry, _WindowEntry) else (0.0, 0)
        planned.append(PlannedFault(label, *start, frozenset(places)))
    return FaultPlan(
        links=tuple(LinkFaults(*ends, tuple(each)) for ends, each in impairments.items() if each),
        slowdowns=tuple(slowdowns),
        crashes=tuple(sorted(crashes, key=lambda crash: crash[:3])),
        lies=tuple(lies),
        entries=tuple(planned),
        document=document,
        meters=tuple(meters),
        trips=tuple(trips),
    )


def _directions(feeder: Feeder) -> Iterator[tuple[str, str]]:
    for bus, parent_id in zip(feeder.buses, feeder.parent_ids, strict=True):
        if parent_id != NO_PARENT:
            parent = feeder.buses[parent_id].name
            yield from ((parent, bus.name), (bus.name, parent))


def _read_entries(document: Mapping[str, Any], feeder: Feeder, source: str) -> dict[str, object]:
    """By their labels."""
    entries, problems = {}, []
    for section, content in document.items():
        tables = content if isinstance(content, list | tuple) else [content]
        if section not in _SECTIONS or not all(isinstance(table, dict) for table in tables):
            known = ", ".join(f"[[{name}]]" for name in _SECTIONS)
            problems.append(f"{section!r:.60} is not one of the sections {known}")
            continue
        if len(tables) > MAX_ENTRIES:
            raise InputError(f"{source}: more than {MAX_ENTRIES} [[{section}]] entries")
        for number, table in enumerate(tables, start=1):
            values, causes = checked_values(_SECTIONS[section], table)
            label = f"[[{section}]] number {number}"
            if not causes:
                entries[label] = _SECTIONS[section](**values)
                causes = list(_misfits(entries[label], values, feeder))
            problems += [f"{label}: {cause}" for cause in causes]
    if problems:
        raise InputError.listing(source, problems)
    return entries


def _misfits(entry: object, values: Mapping[str, Any], feeder: Feeder) -> Iterator[str]:
    names = [values[key] for key in ("sender", "receiver", "bus") if key in values]
    unknown = [name for name in (*names, *values.get("between", ())) if name not in feeder.ids]
    for name in unknown:
        yield f"the feeder has no bus {name!r:.60}{suggest(name, list(feeder.ids))}"
    if isinstance(entry, _WindowEntry | _MeterEntry | _TripEntry) and entry.end_s <= entry.start_s:
        yield "end_s must be after start_s"
    if isinstance(entry, _TripEntry) and not unknown:
        if entry.bus is None and entry.inverter is None:
            yield "bus is missing; or give inverter"
        elif not entry.controls(feeder):
            yield "the feeder has no such inverter"
    if isinstance(entry, _MeterEntry) and "v_pu" in values and entry.kind != ABSURD:
        yield f"v_pu is what an absurd meter shows, and this one is {entry.kind}"
    if isinstance(entry, _WindowEntry) and entry.end_round is not None:
        if entry.end_round <= entry.start_round:
            yield "end_round must be after start_round"
        cut = isinstance(entry, _PartitionEntry) and 1 in (
            entry.impairment().drop,
            values.get("corrupt"),
        )
        if cut and entry.end_s == math.inf and entry.for_s is None:
            yield "no round ends while a link is cut, so give for_s in place of end_round"
    if isinstance(entry, _CrashEntry) and (entry.at_s is None) == (entry.at_round is None):
        yield "at_s is missing; or give at_round" if entry.at_s is None else "give at_s or at_round"
    if not isinstance(entry, _PartitionEntry) or unknown:
        return
    if entry.between is not None and len(entry.between) != 2:
        yield "between must name two buses"
    elif (names or entry.between) and not any(entry.covers(*ends) for ends in _directions(feeder)):
        yield "no line joins these buses, and only neighbours have a link"
