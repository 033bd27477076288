"""Fault plans: the flags and the TOML file, checked against the feeder and turned into specs."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from coordinator.config.options import checked_values, option
from coordinator.config.settings import HOUR_MS, Settings
from protocol.faults import Impairment, Lie, LinkFaults, Slowdown
from protocol.local import NO_PARENT
from scenarios.errors import InputError
from scenarios.feeder import Feeder
from scenarios.files import read_toml, suggest

MAX_ENTRIES = 1000
YEAR_S = 365 * 86_400


@dataclass(frozen=True, kw_only=True)
class _Window:
    start_s: float = option(0.0, float, at_least=0, at_most=YEAR_S)
    end_s: float = option(math.inf, float, above=0)


@dataclass(frozen=True, kw_only=True)
class _Links(_Window):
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
        return Impairment(self.start_s, self.end_s, drop=1.0)


@dataclass(frozen=True, kw_only=True)
class _Impaired(_Links):
    delay_ms: float = option(0.0, float, flag="delay", at_least=0, at_most=HOUR_MS)
    jitter_ms: float = option(0.0, float, flag="jitter", at_least=0, at_most=HOUR_MS)
    drop: float = option(0.0, float, at_least=0, at_most=1)
    burst_frames: float = option(1.0, float, at_least=1)
    duplicate: float = option(0.0, float, at_least=0, at_most=1)
    corrupt: float = option(0.0, float, at_least=0, at_most=1)

    def impairment(self) -> Impairment:
        window = (self.start_s, self.end_s)
        timing = (self.delay_ms / 1000, self.jitter_ms / 1000)
        damage = (self.drop, self.burst_frames, self.duplicate, self.corrupt)
        return Impairment(*window, *timing, *damage)


@dataclass(frozen=True, kw_only=True)
class _Slow(_Window):
    bus: str = option(MISSING, str, metavar="BUS")
    round_ms: float = option(MISSING, float, above=0, at_most=HOUR_MS)


@dataclass(frozen=True, kw_only=True)
class _Crash:
    bus: str = option(MISSING, str, metavar="BUS")
    at_s: float = option(MISSING, float, at_least=0, at_most=YEAR_S)
    down_s: float = option(math.inf, float, at_least=0, at_most=YEAR_S)


@dataclass(frozen=True, kw_only=True)
class _Lie:
    bus: str = option(MISSING, str, metavar="BUS")
    bias_kvar: float = option(MISSING, float)


_SECTIONS = {"link": _Impaired, "partition": _Links, "slow": _Slow, "crash": _Crash, "lie": _Lie}


class PlannedCrash(NamedTuple):
    at_s: float
    bus_id: int
    down_s: float


@dataclass(frozen=True)
class FaultPlan:
    links: tuple[LinkFaults, ...] = ()
    slowdowns: tuple[Slowdown, ...] = ()
    crashes: tuple[PlannedCrash, ...] = ()
    lies: tuple[Lie, ...] = ()
    # The file's content, which a result keeps so that it can be replayed.
    document: Mapping[str, Any] = field(default_factory=dict)

    @property
    def typical_delay_s(self) -> float:
        """The median link's mean delay, leaving out passing spells."""
        delays_s = sorted(
            sum(each.delay_s for each in link.impairments if each.end_s == math.inf)
            for link in self.links
        )
        return delays_s[len(delays_s) // 2] if delays_s else 0.0

    @property
    def longest_delay_s(self) -> float:
        delays_s = (sum(i.delay_s + i.jitter_s for i in link.impairments) for link in self.links)
        return max(delays_s, default=0.0)


def plan_faults(feeder: Feeder, settings: Settings) -> FaultPlan:
    document = read_toml(Path(settings.faults)) if settings.faults else {}
    entries = _read_entries(document, feeder, settings.faults or "faults")
    from_flags = _Impaired(
        delay_ms=settings.delay_ms,
        jitter_ms=settings.jitter_ms,
        drop=settings.drop,
        duplicate=settings.duplicate,
        corrupt=settings.corrupt,
    )
    if from_flags != _Impaired():
        entries.append(from_flags)
    ids = feeder.ids
    rules = [(each, each.impairment()) for each in entries if isinstance(each, _Links)]
    links = (
        LinkFaults(
            ids[sender],
            ids[receiver],
            tuple(i for rule, i in rules if rule.covers(sender, receiver)),
        )
        for sender, receiver in (_directions(feeder) if rules else ())
    )
    crashes = (PlannedCrash(e.at_s, ids[e.bus], e.down_s) for e in entries if isinstance(e, _Crash))
    return FaultPlan(
        links=tuple(link for link in links if link.impairments),
        slowdowns=tuple(
            Slowdown(ids[each.bus], each.start_s, each.end_s, each.round_ms / 1000)
            for each in entries
            if isinstance(each, _Slow)
        ),
        crashes=tuple(sorted(crashes)),
        lies=tuple(Lie(ids[e.bus], e.bias_kvar) for e in entries if isinstance(e, _Lie)),
        document=document,
    )


def _directions(feeder: Feeder) -> Iterator[tuple[str, str]]:
    for bus, parent_id in zip(feeder.buses, feeder.parent_ids, strict=True):
        if parent_id != NO_PARENT:
            parent = feeder.buses[parent_id].name
            yield from ((parent, bus.name), (bus.name, parent))


def _read_entries(document: Mapping[str, Any], feeder: Feeder, source: str) -> list[object]:
    entries, problems = [], []
    for section, content in document.items():
        tables = content if isinstance(content, list) else [content]
        if section not in _SECTIONS or not all(isinstance(table, dict) for table in tables):
            known = ", ".join(f"[[{name}]]" for name in _SECTIONS)
            problems.append(f"{section!r:.60} is not one of the sections {known}")
            continue
        if len(tables) > MAX_ENTRIES:
            raise InputError(f"{source}: more than {MAX_ENTRIES} [[{section}]] entries")
        for number, table in enumerate(tables, start=1):
            values, causes = checked_values(_SECTIONS[section], table)
            if not causes:
                entries.append(_SECTIONS[section](**values))
                causes = list(_misfits(entries[-1], values, feeder))
            problems += [f"[[{section}]] number {number}: {cause}" for cause in causes]
    if problems:
        raise InputError.listing(source, problems)
    return entries


def _misfits(entry: object, values: Mapping[str, Any], feeder: Feeder) -> Iterator[str]:
    names = [values[key] for key in ("sender", "receiver", "bus") if key in values]
    unknown = [name for name in (*names, *values.get("between", ())) if name not in feeder.ids]
    for name in unknown:
        yield f"the feeder has no bus {name!r:.60}{suggest(name, list(feeder.ids))}"
    if isinstance(entry, _Window) and entry.end_s <= entry.start_s:
        yield "end_s must be after start_s"
    if not isinstance(entry, _Links) or unknown:
        return
    if entry.between is not None and len(entry.between) != 2:
        yield "between must name two buses"
    elif (names or entry.between) and not any(entry.covers(*ends) for ends in _directions(feeder)):
        yield "no line joins these buses, and only neighbours have a link"
