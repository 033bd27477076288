"""Fault plans: the flags and the TOML file, checked against the feeder and turned into specs."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from coordinator.config.fault_entries import (
    ChangeEntry,
    CrashEntry,
    LieEntry,
    LinkEntry,
    MeterEntry,
    PartitionEntry,
    SlowEntry,
    TripEntry,
    directions_of,
    read_entries,
)
from coordinator.config.settings import Settings
from protocol.control import LIE
from protocol.faults import Impairment, Lie, LinkChange, LinkFaults, Slowdown
from protocol.frames import MAX_FRAME_BYTES
from protocol.sums import total
from scenarios.feeder import Feeder
from scenarios.files import read_toml

LEAST_USUAL_PERIOD_S, PERIOD_PER_DELAY = 0.1, 1.25
# On a slow link a period has room for a frame of this size, which ADMM's fit on three phases too.
USUAL_FRAME_BYTES = 200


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
    changes: Mapping[str, ChangeEntry] = field(default_factory=dict)  # by label

    def usual_period_s(self, is_online: bool) -> float:
        """A controller's covers the slowest link's lasting delay, with some time to spare."""
        if not is_online:
            return self.typical_delay_s
        delays_s = (
            total(x.delay_s + x.jitter_s for x in link.impairments if _lasts(x))
            + _sending_s(filter(_lasts, link.impairments), USUAL_FRAME_BYTES)
            for link in self.links
        )
        return max(LEAST_USUAL_PERIOD_S, PERIOD_PER_DELAY * max(delays_s, default=0.0))

    @property
    def typical_delay_s(self) -> float:
        """The median link's mean delay, leaving out passing spells."""
        delays_s = sorted(
            total(each.delay_s for each in link.impairments if _lasts(each))
            + _sending_s(filter(_lasts, link.impairments), USUAL_FRAME_BYTES)
            for link in self.links
        )
        return delays_s[len(delays_s) // 2] if delays_s else 0.0

    @property
    def longest_delay_s(self) -> float:
        """On a slow link, with the time for a quarter of the largest frame."""
        delays_s = (
            total(each.delay_s + each.jitter_s for each in link.impairments)
            + max(((x.delay_s or 0.0) + (x.jitter_s or 0.0) for x in link.changes), default=0.0)
            + _sending_s(link.impairments, MAX_FRAME_BYTES // 4)
            for link in self.links
        )
        return max(delays_s, default=0.0)


def _sending_s(impairments: Iterable[Impairment], frame_bytes: int) -> float:
    return 8.0 * frame_bytes / min((x.bandwidth_bps for x in impairments), default=math.inf)


def _lasts(impairment: Impairment) -> bool:
    return (impairment.end_s, impairment.end_round, impairment.for_s) == (math.inf, None, None)


def plan_faults(feeder: Feeder, settings: Settings) -> FaultPlan:
    given = settings.faults or {}
    document, source = (
        (read_toml(Path(given)), given) if isinstance(given, str) else (given, "faults")
    )
    entries = read_entries(document, feeder, source)
    from_flags = LinkEntry(
        delay_ms=settings.delay_ms,
        jitter_ms=settings.jitter_ms,
        drop=settings.drop,
        duplicate=settings.duplicate,
        corrupt=settings.corrupt,
        burst_frames=settings.burst_frames,
        bandwidth_bps=settings.bandwidth_bps or math.inf,
    )
    if from_flags != LinkEntry():
        entries["The fault that the flags set"] = from_flags

    ids, directions = feeder.ids, list(directions_of(feeder)) if entries else []
    impairments: dict[tuple[int, int], list[Impairment]] = {
        (ids[a], ids[b]): [] for a, b in directions
    }
    changes: dict[tuple[int, int], list[LinkChange]] = {ends: [] for ends in impairments}
    slowdowns: list[Slowdown] = []
    lies: list[Lie] = []
    crashes, planned, meters, trips = [], [], [], []
    for label, entry in entries.items():
        places = set()
        if isinstance(entry, CrashEntry):
            at_s = math.inf if entry.at_s is None else entry.at_s
            crashes.append(PlannedCrash(at_s, ids[entry.bus], entry.down_s, entry.at_round, label))
            continue
        if isinstance(entry, TripEntry):
            end_s = min(entry.end_s, entry.start_s + entry.for_s)
            trips.append(PlannedTrip(entry.controls(feeder), entry.start_s, end_s, label))
            continue
        if isinstance(entry, MeterEntry):
            where = None if entry.bus is None else ids[entry.bus]
            meters.append(
                MeterFault(entry.kind, where, entry.v_pu, entry.start_s, entry.end_s, label)
            )
            continue
        if isinstance(entry, ChangeEntry):
            for a, b in (ends for ends in directions if entry.covers(*ends)):
                changes[ids[a], ids[b]].append(entry.change())
            continue
        if isinstance(entry, PartitionEntry):
            impairment = entry.impairment()
            for ends in ((ids[a], ids[b]) for a, b in directions if entry.covers(a, b)):
                places.add((*ends, len(impairments[ends])))
                impairments[ends].append(impairment)
        elif isinstance(entry, SlowEntry):
            bus_id = ids[entry.bus]
            places.add((bus_id, bus_id, sum(each.bus_id == bus_id for each in slowdowns)))
            slowdowns.append(Slowdown(bus_id, round_s=entry.round_ms / 1000, **entry.window()))
        elif isinstance(entry, LieEntry):
            bus_id = ids[entry.bus]
            places.add((bus_id, bus_id, LIE - sum(each.bus_id == bus_id for each in lies)))
            lies.append(Lie(bus_id, entry.bias_kvar, **entry.window()))
        planned.append(PlannedFault(label, entry.start_s, entry.start_round, frozenset(places)))
    return FaultPlan(
        links=tuple(
            LinkFaults(*ends, tuple(each), tuple(changes[ends]))
            for ends, each in impairments.items()
            if each or changes[ends]
        ),
        changes={label: x for label, x in entries.items() if isinstance(x, ChangeEntry)},
        slowdowns=tuple(slowdowns),
        crashes=tuple(sorted(crashes, key=lambda crash: crash[:3])),
        lies=tuple(lies),
        entries=tuple(planned),
        document=document,
        meters=tuple(meters),
        trips=tuple(trips),
    )
