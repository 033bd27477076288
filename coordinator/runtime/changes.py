"""Faults that are asked for while the agents run: from any thread, and carried out by the session.

Each becomes an entry of the fault plan, so that the run can be repeated.
"""

import math
import queue
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import MISSING, dataclass, replace
from typing import Any, NamedTuple

from coordinator.config.fault_entries import (
    MAX_ENTRIES,
    YEAR_S,
    ChangeEntry,
    directions_of,
    read_entry,
    tables_of,
)
from coordinator.config.options import option
from coordinator.config.problem import Problem
from coordinator.results.result import LiveChange
from coordinator.runtime.engines.base import Engine
from protocol.faults import LinkChange
from scenarios.errors import InputError

PLAN_NAME = "live-faults.toml"  # in the folder of `--out`
MAX_WAITING = 64
_ACTIONS = ("set", "cut", "heal", "crash", "restart")


class NotNowError(Exception):
    """A sound request that cannot be carried out as things stand."""


@dataclass(frozen=True, kw_only=True)
class _Restart:
    bus: str = option(MISSING, str, metavar="BUS")


@dataclass(frozen=True, kw_only=True)
class _Crash(_Restart):
    down_s: float = option(math.inf, float, at_least=0, at_most=YEAR_S)


class _Request(NamedTuple):
    entry: ChangeEntry | _Restart
    table: dict[str, Any]
    answer: "Future[LiveChange]"


class LiveChanges:
    def __init__(self, problem: Problem) -> None:
        self.feeder, document = problem.feeder, problem.faults.document
        self.made: tuple[LiveChange, ...] = ()
        self.on_change: Callable[[], None] = lambda: None
        # By bus, each with the id of the neighbour that the link leads to.
        self.by_bus: dict[int, tuple[tuple[int, LinkChange], ...]] = {}
        self._document = {section: tables_of(document, section) for section in document}
        self._crashes: dict[str, dict[str, Any]] = {}  # each bus's latest, as in the plan
        self._waiting: queue.Queue[_Request] = queue.Queue(MAX_WAITING)
        self._is_closed = False

    @property
    def document(self) -> dict[str, Any]:
        """The run's fault plan with all that was done since."""
        return self._document

    def ask(self, request: Mapping[str, Any]) -> "Future[LiveChange]":
        """Raises InputError for a wrong request. The answer may be a NotNowError."""
        table = {key: value for key, value in request.items() if value is not None}
        if (action := table.pop("action", None)) not in _ACTIONS:
            raise InputError(f"action must be one of {', '.join(_ACTIONS)}, not {action!r:.60}")
        kind: Any = {"crash": _Crash, "restart": _Restart}.get(action, ChangeEntry)
        if kind is ChangeEntry:
            if own := table.keys() & {"at_s", "at-s", "cut"}:
                raise InputError(f"unknown key {min(own)!r}")
            table |= {"at_s": 0} if action == "set" else {"at_s": 0, "cut": action == "cut"}
        entry, causes = read_entry(kind, table, self.feeder)
        if causes:
            raise InputError("; ".join(causes).replace(" or cut", ""))
        answer: Future[LiveChange] = Future()
        try:
            self._waiting.put_nowait(_Request(entry, table, answer))
        except queue.Full:
            answer.set_exception(NotNowError(f"{MAX_WAITING} changes are waiting already"))
        if self._is_closed:
            self.close()
        return answer

    def carry_out(self, engine: Engine, step: int, tell: Callable[[set[int]], None]) -> None:
        """Do what is waiting. `tell` gives these buses their part of `by_bus`."""
        while not self._waiting.empty():
            entry, table, answer = self._waiting.get_nowait()
            # Rounded up, so that a replay in `sim` leaves alone what has happened already.
            at_s = math.ceil(1e6 * engine.now_s) / 1e6
            try:
                if isinstance(entry, ChangeEntry):
                    self._record("change", table | {"at_s": at_s})
                    tell(self._change_links(replace(entry, at_s=at_s)))
                    text = describe_change(entry)
                else:
                    text = self._crash_or_restart(entry, engine, at_s)
            except NotNowError as error:
                answer.set_exception(error)
                continue
            self.made = (*self.made, LiveChange(at_s, text, max(step, 0)))
            answer.set_result(self.made[-1])
            self.on_change()

    def close(self) -> None:
        self._is_closed = True
        try:
            while True:
                self._waiting.get_nowait().answer.set_exception(
                    NotNowError("the agents have ended")
                )
        except queue.Empty:
            pass

    def _change_links(self, entry: ChangeEntry) -> set[int]:
        ids, change, senders = self.feeder.ids, entry.change(), set()
        for a, b in (ends for ends in directions_of(self.feeder) if entry.covers(*ends)):
            self.by_bus[ids[a]] = (*self.by_bus.get(ids[a], ()), (ids[b], change))
            senders.add(ids[a])
        return senders

    def _crash_or_restart(self, entry: _Restart, engine: Engine, at_s: float) -> str:
        bus_id, last = self.feeder.ids[entry.bus], self._crashes.get(entry.bus)
        is_down = last is not None and at_s < last["at_s"] + last.get("down_s", math.inf)
        if isinstance(entry, _Crash):
            if is_down:
                raise NotNowError(f"the agent of bus {entry.bus!r} is down already")
            table = {"bus": entry.bus, "at_s": at_s}
            table |= {"down_s": entry.down_s} if entry.down_s < math.inf else {}
            self._record("crash", table)
            self._crashes[entry.bus] = table
            engine.crash(bus_id, entry.down_s)
            return f"{entry.bus} crashed" + (
                f" for {entry.down_s:g} s" if "down_s" in table else ""
            )
        if not (last and is_down):
            raise NotNowError(f"the agent of bus {entry.bus!r} is not down by a live change")
        if not engine.restart(bus_id):
            raise NotNowError(f"the agent of bus {entry.bus!r} was given up at the peer timeout")
        last["down_s"] = round(at_s - last["at_s"], 6)
        del self._crashes[entry.bus]
        return f"{entry.bus} restarted"

    def _record(self, section: str, table: dict[str, Any]) -> None:
        if len(tables := self._document.setdefault(section, [])) >= MAX_ENTRIES:
            raise NotNowError(f"a plan holds {MAX_ENTRIES:,} entries of [[{section}]]")
        tables.append(table)


def describe_change(entry: ChangeEntry) -> str:
    where = "all links"
    if entry.between:
        where = " – ".join(entry.between)
    elif entry.sender or entry.receiver:
        where = f"{entry.sender or 'any'} → {entry.receiver or 'any'}"
    elif entry.bus:
        where = f"links of {entry.bus}"
    loss_percent = None if entry.drop is None else 100 * entry.drop
    values = {"delay {:g} ms": entry.delay_ms, "jitter {:g} ms": entry.jitter_ms}
    words = [] if entry.cut is None else ["cut" if entry.cut else "healed"]
    words += [
        k.format(x) for k, x in (values | {"loss {:g} %": loss_percent}).items() if x is not None
    ]
    return f"{where} {', '.join(words)}"
