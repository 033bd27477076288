"""The file of `--trace`, written as the events come, and the first of them for the report."""

import csv
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import TextIO

from coordinator.config.problem import Problem
from protocol.observer import DELIVERED, SENT, FrameEvent
from scenarios.files import protect_cell, reason_of

MAX_ROWS = 5_000_000  # about 300 MB
# The report draws so many events of one link, which is chosen among the first so many links.
SHOWN_EVENTS, CANDIDATE_LINKS = 120, 1000
COLUMNS = ("time_s", "sender", "receiver", *FrameEvent._fields[3:])

_as_cell = lru_cache(1024)(protect_cell)


class TraceWriter:
    def __init__(self, problem: Problem, file: TextIO) -> None:
        self._feeder = feeder = problem.feeder
        self._path, self._file = problem.settings.trace, file
        self._chosen_ids = {feeder.ids[name] for name in problem.settings.trace_links}
        self._names = {bus_id: protect_cell(bus.name) for bus_id, bus in enumerate(feeder.buses)}
        self._writer = csv.writer(file, lineterminator="\n")
        self._writer.writerow(COLUMNS)
        self._rows = 0
        self._first: dict[tuple[int, int], list[FrameEvent]] = {}  # by link
        self.warning: str | None = None  # why it has stopped

    def traced_ids(self, bus_id: int) -> tuple[int, ...]:
        """The neighbours whose links to this bus are traced."""
        feeder, mesh = self._feeder, self._feeder.mesh
        fed_ids = {child_id: child_id for child_id in mesh.child_ids[bus_id]}
        fed_ids |= {} if bus_id in feeder.substation_ids else {mesh.parent_ids[bus_id]: bus_id}
        chosen = (
            i for i, fed in fed_ids.items() if not self._chosen_ids or fed in self._chosen_ids
        )
        return () if self.warning else tuple(chosen)

    def add(self, events: tuple[FrameEvent, ...]) -> None:
        if self.warning:
            return
        kept = events[: MAX_ROWS - self._rows]
        self._rows += len(kept)
        if len(kept) < len(events):
            self.warning = (
                f"{self._path} ends at its limit of {MAX_ROWS:,} rows, so it does not add up to "
                "the counts; choose some links with --trace-link."
            )
        try:
            self._writer.writerows(self._cells(kept))
            self._file.flush()
        except OSError as error:
            self.warning = f"{self._path} is not whole, since writing failed: {reason_of(error)}."

    @property
    def exchange(self) -> list[FrameEvent]:
        """The first events of the link on which most went wrong by then."""

        def trouble(events: list[FrameEvent]) -> tuple[int, int]:
            return sum(each.event not in (SENT, DELIVERED) for each in events), len(events)

        return sorted(max(self._first.values(), key=trouble, default=[]), key=lambda x: x.time_s)

    def _cells(self, events: Iterable[FrameEvent]) -> Iterator[tuple[object, ...]]:
        names, first = self._names, self._first
        for each in events:
            time_s, a, b, event, kind, number, size, payload, sent_s, detail = each
            ends = (a, b) if a < b else (b, a)
            if ends not in first and len(first) < CANDIDATE_LINKS and a in names and b in names:
                first[ends] = []
            if ends in first and len(first[ends]) < SHOWN_EVENTS:
                first[ends].append(each)
            yield (
                f"{time_s:.6f}", names.get(a), names.get(b), _as_cell(event), _as_cell(kind),
                number, size, payload, sent_s if sent_s is None else f"{sent_s:.6f}",
                _as_cell(detail),
            )  # fmt: skip
