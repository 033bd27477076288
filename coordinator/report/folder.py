"""The folder of `--out`: what a run puts into it, and what it clears away first."""

import os
import sys
from collections.abc import Iterable, Sequence
from dataclasses import astuple, fields
from pathlib import Path

from coordinator.config.fault_entries import plan_text
from coordinator.config.problem import Problem
from coordinator.report import releases
from coordinator.report.document import report_html
from coordinator.report.page import Page
from coordinator.results.outcome import Run, Track
from coordinator.results.result import BusResult, HistoryRow
from coordinator.runtime.changes import PLAN_NAME
from scenarios.errors import InputError
from scenarios.files import csv_text, same_file
from scenarios.formats.opendss.edits import write_edits
from scenarios.outputs import OutputFolder
from scenarios.records import InverterOutput, NodeVoltage
from scenarios.sources import write_back

RESULT_NAME, REPORT_NAME = "result.json", "report.html"
PREVIOUS_NAMES = ("result.previous.json", "result.previous-2.json", "result.previous-3.json")
RUN_FILES = ("buses.csv", "history.csv", "nodes.csv", "inverters.csv")
TRACK_FILES = ("steps.csv", "setpoints.csv")
_WRITTEN_BACK = "*_setpoints.*"


def written_back_name(problem: Problem) -> str | None:
    """The name of the source with its setpoints; None if the source is not a file."""
    if origin := problem.feeder.origin:
        return f"{Path(origin.path).stem}_setpoints.dss"
    # A coordinator on another host knows its source's name, but need not have the file.
    if not (problem.source and os.path.isfile(problem.source)):  # noqa: PTH113
        return None
    source = Path(problem.source)
    return f"{source.stem}_setpoints{source.suffix.lower().replace('xlsm', 'xlsx')}"


class ResultFolder(OutputFolder):
    """The folder of `run` or `track`. From `clear` until the new result, it claims no success."""

    def __init__(self, path: Path, inputs: Iterable[str | Path], names: Sequence[str]) -> None:
        super().__init__(path, inputs, [RESULT_NAME, REPORT_NAME, *names])
        self._previous: str | None = None  # goes once the new result is there

    def clear(self, warm_start: str | None) -> None:
        """Remove an earlier run's files, and set its result aside.

        The warm start has been read by now. Alone among the inputs it may be that very result.
        """
        stale = [REPORT_NAME, PLAN_NAME, *RUN_FILES, *TRACK_FILES, *self.find(_WRITTEN_BACK)]
        found = releases.run_files(self.path, PREVIOUS_NAMES)
        self.adopt(found, [RESULT_NAME, *PREVIOUS_NAMES, *stale])
        for name in stale:
            self.discard(name)
        spare = [n for n in PREVIOUS_NAMES if not same_file(self.path / n, warm_start or "")]
        if same_file(self.path / RESULT_NAME, warm_start or ""):
            self.retire(RESULT_NAME, spare, why="it is the warm start")
        else:
            left_by_a_failure = next(filter(self.is_own, spare), None)
            self._previous = self.retire(RESULT_NAME, spare) or left_by_a_failure

    def write_all(self, done: Run | Track) -> None:
        try:
            page = self._write_run(done) if isinstance(done, Run) else self._write_track(done)
            if done.result.live_changes:
                self.write(PLAN_NAME, plan_text(done.result.settings["fault_plan"]))
            self.write(REPORT_NAME, report_html(page))
        finally:
            # Last, so that whoever waits for it finds the other files too.
            self.write(RESULT_NAME, done.result.to_json())
            if self._previous:
                self.discard(self._previous)

    def _write_run(self, run: Run) -> Page:
        from coordinator.report.views.run import run_page

        columns = ["bus", "q_kvar", "v_pu", "headroom_kvar", "pid"]
        columns += [f.name for f in fields(BusResult) if f.name not in (*columns, "memory")]
        buses = ([getattr(bus, name) for name in columns] for bus in run.result.buses)
        self.write("buses.csv", csv_text(columns, buses))
        for name, kind in (
            ("history", HistoryRow),
            ("nodes", NodeVoltage),
            ("inverters", InverterOutput),
        ):
            if (rows := getattr(run.result, name)) or kind is HistoryRow:
                self.write(
                    f"{name}.csv", csv_text([f.name for f in fields(kind)], map(astuple, rows))
                )
        self._write_back(run)
        return run_page(run)

    def _write_track(self, track: Track) -> Page:
        from coordinator.report.views.track import track_page

        for table in ("steps", "setpoints"):
            header, columns = zip(*track.result.columns(table), strict=True)
            self.write(f"{table}.csv", csv_text(header, zip(*columns, strict=True)))
        if track.problem.has_replay and (name := written_back_name(track.problem)):
            if track.replay:
                self.write(name, track.replay)
            else:
                print(f"Warning: {name} would be too large, and is not written.", file=sys.stderr)
        return track_page(track)

    def _write_back(self, run: Run) -> None:
        source, feeder, result = run.problem.source, run.problem.feeder, run.result
        if not (name := written_back_name(run.problem)):
            return
        if feeder.origin:
            with self.drafts() as drafts:
                write_edits(feeder.origin, result.inverters, drafts / name)
        elif source:
            try:
                with self.drafts() as drafts:
                    as_read = run.problem.unmoved or feeder
                    write_back(
                        source,
                        result.setpoints_kvar,
                        drafts,
                        as_read,
                        result.setpoints_kw,
                        result.positions,
                    )
            except InputError as error:
                # The source may have been edited since. That does not make the run a failure.
                print(f"Warning: the setpoints were not written back: {error}", file=sys.stderr)
