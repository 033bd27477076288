"""The entries of a fault plan, and their checks against the feeder."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, dataclass, fields
from typing import Any

from coordinator.config.options import checked_values, option
from coordinator.config.settings import HOUR_MS
from protocol.faults import QUEUE_FRAMES, Impairment, LinkChange
from protocol.local import ABSURD, FROZEN, MISSING_READING
from scenarios.errors import InputError
from scenarios.feeder import Feeder
from scenarios.files import suggest, toml_lines
from scenarios.mesh import no_agent

MAX_ENTRIES = 1000
MAX_ROUND = 10**9
MAX_QUEUE_FRAMES = 10_000
YEAR_S = 365 * 86_400


@dataclass(frozen=True, kw_only=True)
class WindowEntry:
    start_s: float = option(0.0, float, at_least=0, at_most=YEAR_S)
    end_s: float = option(math.inf, float, above=0)
    start_round: int = option(0, int, at_least=0, at_most=MAX_ROUND)
    end_round: int | None = option(None, int, at_least=1, at_most=MAX_ROUND)
    for_s: float | None = option(None, float, above=0, at_most=YEAR_S)

    def window(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(WindowEntry)}


@dataclass(frozen=True, kw_only=True)
class LinkChoice:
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


@dataclass(frozen=True, kw_only=True)
class PartitionEntry(LinkChoice, WindowEntry):
    def impairment(self) -> Impairment:
        """A partition, unless a subclass says otherwise."""
        return Impairment(drop=1.0, is_partition=True, **self.window())


@dataclass(frozen=True, kw_only=True)
class LinkEntry(PartitionEntry):
    delay_ms: float = option(0.0, float, flag="delay", at_least=0, at_most=HOUR_MS)
    jitter_ms: float = option(0.0, float, flag="jitter", at_least=0, at_most=HOUR_MS)
    drop: float = option(0.0, float, at_least=0, at_most=1)
    burst_frames: float = option(1.0, float, flag="burst", at_least=1)
    duplicate: float = option(0.0, float, at_least=0, at_most=1)
    corrupt: float = option(0.0, float, at_least=0, at_most=1)
    bandwidth_bps: float = option(math.inf, float, flag="bandwidth", at_least=1)
    queue_frames: int = option(QUEUE_FRAMES, int, at_least=1, at_most=MAX_QUEUE_FRAMES)

    def impairment(self) -> Impairment:
        return Impairment(
            delay_s=self.delay_ms / 1000,
            jitter_s=self.jitter_ms / 1000,
            drop=self.drop,
            burst_frames=self.burst_frames,
            duplicate=self.duplicate,
            corrupt=self.corrupt,
            bandwidth_bps=self.bandwidth_bps,
            queue_frames=self.queue_frames,
            **self.window(),
        )


@dataclass(frozen=True, kw_only=True)
class ChangeEntry(LinkChoice):
    at_s: float = option(MISSING, float, at_least=0, at_most=YEAR_S)
    delay_ms: float | None = option(None, float, flag="delay", at_least=0, at_most=HOUR_MS)
    jitter_ms: float | None = option(None, float, flag="jitter", at_least=0, at_most=HOUR_MS)
    drop: float | None = option(None, float, at_least=0, at_most=1)
    cut: bool | None = option(None, bool)

    def change(self) -> LinkChange:
        times_s = (None if ms is None else ms / 1000 for ms in (self.delay_ms, self.jitter_ms))
        return LinkChange(self.at_s, next(times_s), next(times_s), self.drop, self.cut)


@dataclass(frozen=True, kw_only=True)
class SlowEntry(WindowEntry):
    bus: str = option(MISSING, str, metavar="BUS")
    round_ms: float = option(MISSING, float, above=0, at_most=HOUR_MS)


@dataclass(frozen=True, kw_only=True)
class CrashEntry:
    bus: str = option(MISSING, str, metavar="BUS")
    at_s: float | None = option(None, float, at_least=0, at_most=YEAR_S)
    at_round: int | None = option(None, int, at_least=1, at_most=MAX_ROUND)
    down_s: float = option(math.inf, float, at_least=0, at_most=YEAR_S)


@dataclass(frozen=True, kw_only=True)
class LieEntry(WindowEntry):
    bus: str = option(MISSING, str, metavar="BUS")
    bias_kvar: float = option(MISSING, float)


@dataclass(frozen=True, kw_only=True)
class MeterEntry:
    kind: str = option(MISSING, str, choices=(MISSING_READING, FROZEN, ABSURD))
    bus: str | None = option(None, str, metavar="BUS")
    v_pu: float = option(0.0, float)
    start_s: float = option(0.0, float, at_least=0)
    end_s: float = option(math.inf, float, above=0)


@dataclass(frozen=True, kw_only=True)
class TripEntry:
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


SECTIONS = {
    "link": LinkEntry,
    "partition": PartitionEntry,
    "change": ChangeEntry,
    "slow": SlowEntry,
    "crash": CrashEntry,
    "lie": LieEntry,
    "meter": MeterEntry,
    "trip": TripEntry,
}


def directions_of(feeder: Feeder) -> Iterator[tuple[str, str]]:
    for ids in feeder.mesh.links():
        parent, child = (feeder.buses[bus_id].name for bus_id in ids)
        yield from ((parent, child), (child, parent))


def read_entries(document: Mapping[str, Any], feeder: Feeder, source: str) -> dict[str, Any]:
    """Every entry by its label. Raises InputError with all that is wrong."""
    entries, problems = {}, []
    for section in document:
        tables = tables_of(document, section)
        if section not in SECTIONS or not all(isinstance(table, dict) for table in tables):
            known = ", ".join(f"[[{name}]]" for name in SECTIONS)
            problems.append(f"{section!r:.60} is not one of the sections {known}")
            continue
        if len(tables) > MAX_ENTRIES:
            raise InputError(f"{source}: more than {MAX_ENTRIES} [[{section}]] entries")
        for number, table in enumerate(tables, start=1):
            label = f"[[{section}]] number {number}"
            entries[label], causes = read_entry(SECTIONS[section], table, feeder)
            problems += [f"{label}: {cause}" for cause in causes]
    if problems:
        raise InputError.listing(source, problems)
    return entries


def read_entry(kind: Any, table: Mapping[str, Any], feeder: Feeder) -> tuple[Any, list[str]]:
    """An entry of this class, and all that is wrong with it."""
    values, causes = checked_values(kind, table)
    if causes:
        return None, causes
    return (entry := kind(**values)), list(_misfits(entry, values, feeder))


def plan_text(document: Mapping[str, Any]) -> str:
    """A fault plan as TOML."""
    return "\n".join(
        f"[[{section}]]\n{toml_lines(table)}"
        for section in document
        for table in tables_of(document, section)
    )


def tables_of(document: Mapping[str, Any], section: str) -> list[Any]:
    """A section's entries. A single one need not be in a list."""
    content = document.get(section, [])
    return list(content) if isinstance(content, list | tuple) else [content]


def _misfits(entry: object, values: Mapping[str, Any], feeder: Feeder) -> Iterator[str]:
    names = [values[key] for key in ("sender", "receiver", "bus") if key in values]
    unknown = [name for name in (*names, *values.get("between", ())) if name not in feeder.ids]
    for name in unknown:
        yield f"the feeder has no bus {name!r:.60}{suggest(name, list(feeder.ids))}"
    for name in (*names, *values.get("between", ())):
        if feeder.ids.get(name) in feeder.merged_ids:
            unknown.append(name)
            yield no_agent(name)
    if isinstance(entry, WindowEntry | MeterEntry | TripEntry) and entry.end_s <= entry.start_s:
        yield "end_s must be after start_s"
    if isinstance(entry, TripEntry) and not unknown:
        if entry.bus is None and entry.inverter is None:
            yield "bus is missing; or give inverter"
        elif not entry.controls(feeder):
            yield "the feeder has no such inverter"
    if isinstance(entry, MeterEntry) and "v_pu" in values and entry.kind != ABSURD:
        yield f"v_pu is what an absurd meter shows, and this one is {entry.kind}"
    if isinstance(entry, WindowEntry) and entry.end_round is not None:
        if entry.end_round <= entry.start_round:
            yield "end_round must be after start_round"
        cut = isinstance(entry, PartitionEntry) and 1 in (
            entry.impairment().drop,
            values.get("corrupt"),
        )
        if cut and entry.end_s == math.inf and entry.for_s is None:
            yield "no round ends while a link is cut, so give for_s in place of end_round"
    if isinstance(entry, CrashEntry) and (entry.at_s is None) == (entry.at_round is None):
        yield "at_s is missing; or give at_round" if entry.at_s is None else "give at_s or at_round"
    if "queue_frames" in values and "bandwidth_bps" not in values:
        yield "queue_frames needs bandwidth_bps, without which no frame waits"
    if isinstance(entry, ChangeEntry) and entry.change() == LinkChange(entry.at_s):
        yield "give delay_ms, jitter_ms, drop or cut"
    if not isinstance(entry, LinkChoice) or unknown:
        return
    if entry.between is not None and len(entry.between) != 2:
        yield "between must name two buses"
    elif (names or entry.between) and not any(
        entry.covers(*ends) for ends in directions_of(feeder)
    ):
        yield "no line joins these buses, and only neighbours have a link"
