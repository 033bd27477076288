"""The folder of `--out`: what goes into it, and what an earlier run left there."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import astuple, fields
from pathlib import Path
from typing import Any

import msgspec

from coordinator.config.problem import Problem
from coordinator.report import REPORT_NAME, write_run_report, write_track_report
from coordinator.results.result import MAX_RESULT_BYTES, BusResult, HistoryRow
from coordinator.results.run import Run
from coordinator.results.track import TrackResult
from scenarios.errors import InputError
from scenarios.files import csv_text, read_bytes, same_file, write_atomically
from scenarios.formats.opendss.edits import write_edits
from scenarios.sources import write_back
from scenarios.three_phase.feeder import ThreePhaseFeeder

RESULT_NAME = "result.json"
PREVIOUS_NAMES = ("result.previous.json", "result.previous-2.json", "result.previous-3.json")
# How varmesh's own files begin, which tells them from a user's of the same name.
RUN_FILES = {
    "buses.csv": b"bus,q_kvar,v_pu,headroom_kvar,pid",
    "history.csv": b"round,d_kvar,primal_residual,",
    "nodes.csv": b"bus,phase,v_pu,angle_deg,held_pu,",
    "inverters.csv": b"name,bus,p_kw,q_kvar,available_kw,",
}
TRACK_FILES = {
    "steps.csv": b"time_s,time,duration_s,load_kw,",
    "setpoints.csv": b"time_s,time,q_kvar:",
}
_REPORT_START = b"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; script-src"""
# Release 0.1.0 wrote the source back after its result, and later ones do so before.
_WRITE_BACK_LAG_S = 60.0


def prepare_folder(folder: Path) -> None:
    """Find out before a long run, and not after it, that its results cannot be kept."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made a folder: {error.strerror}") from None
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{folder}: cannot be written to")


class OutFolder:
    """From `clear` until the new result is written, nothing in it claims success."""

    def __init__(self, path: Path, inputs: Sequence[str], warm_start: str | None) -> None:
        """The warm start has been read by now, and may be the very result that is replaced."""
        self.path, self._inputs = path, inputs
        self._kept = [*inputs, *filter(None, [warm_start])]
        self._previous = next(path / n for n in PREVIOUS_NAMES if not self._is_input(path / n))
        self._keeps_previous = self._is_input(path / RESULT_NAME)

    def clear(self, outputs: Sequence[str]) -> None:
        for name in (RESULT_NAME, REPORT_NAME, *outputs):
            for given in (given for given in self._inputs if same_file(self.path / name, given)):
                raise InputError(f"{given}: the results would overwrite it; choose another --out")
        prepare_folder(self.path)
        result = self.path / RESULT_NAME
        starts = {**RUN_FILES, **TRACK_FILES, REPORT_NAME: _REPORT_START}
        stale = [self.path / n for n, start in starts.items() if _begins(self.path / n, start)]
        try:
            for path in [*stale, *self._written_back(result)]:
                if not self._is_input(path):
                    path.unlink()
            if result.is_file():
                result.replace(self._previous)
        except OSError as error:
            raise InputError(f"{error.filename}: cannot be removed: {error.strerror}") from None

    def write_run(self, run: Run) -> None:
        columns = ["bus", "q_kvar", "v_pu", "headroom_kvar", "pid"]
        columns += [f.name for f in fields(BusResult) if f.name not in (*columns, "memory")]
        buses = ([getattr(bus, name) for name in columns] for bus in run.result.buses)
        history = [each.name for each in fields(HistoryRow)], map(astuple, run.result.history)
        try:
            write_atomically(self.path / "buses.csv", csv_text(columns, buses))
            write_atomically(self.path / "history.csv", csv_text(*history))
            for name, rows in ("nodes", run.result.nodes), ("inverters", run.result.inverters):
                if rows:
                    table = [each.name for each in fields(rows[0])], map(astuple, rows)
                    write_atomically(self.path / f"{name}.csv", csv_text(*table))
            write_run_report(run, self.path)
            self._write_back(run)
        finally:
            self._write_result(run.result.to_json())

    def write_track(self, result: TrackResult, problem: Problem) -> None:
        try:
            for table in ("steps", "setpoints"):
                header, columns = zip(*result.columns(table), strict=True)
                rows = zip(*columns, strict=True)
                write_atomically(self.path / f"{table}.csv", csv_text(header, rows))
            write_track_report(result, problem, self.path)
        finally:
            self._write_result(result.to_json())

    def _write_result(self, text: str) -> None:
        """Last, so that whoever waits for it finds the other files too."""
        write_atomically(self.path / RESULT_NAME, text)
        if not self._keeps_previous and _read_result(self._previous):
            with suppress(OSError):
                self._previous.unlink()

    def _write_back(self, run: Run) -> None:
        if isinstance(feeder := run.problem.feeder, ThreePhaseFeeder):
            if feeder.origin:
                path = self.path / f"{Path(feeder.origin.path).stem}_setpoints.dss"
                write_edits(feeder.origin, run.result.inverters, path)
            return
        source, feeder, result = run.problem.source, run.problem.feeder, run.result
        # A coordinator on another host knows its source's name, but need not have the file.
        if not (source and os.path.isfile(source)):  # noqa: PTH113
            return
        try:
            write_back(source, result.setpoints_kvar, self.path, feeder, result.setpoints_kw)
        except InputError as error:
            # The source may have been edited since. That does not make the run a failure.
            print(f"Warning: the setpoints were not written back: {error}", file=sys.stderr)

    def _written_back(self, result_path: Path) -> list[Path]:
        """The earlier run's source with its setpoints, unless it has been changed since."""
        earlier = _read_result(result_path)
        if not (earlier and "buses" in earlier and (source := earlier["settings"].get("source"))):
            return []
        source = Path(str(source))
        lag_s = 0.0 if "cost" in earlier else _WRITE_BACK_LAG_S
        path = self.path / f"{source.stem}_setpoints{source.suffix.lower().replace('xlsm', 'xlsx')}"
        with suppress(OSError, ValueError):
            if path.stat().st_mtime <= result_path.stat().st_mtime + lag_s:
                return [path]
        return []

    def _is_input(self, path: Path) -> bool:
        return any(same_file(path, given) for given in self._kept)


def _begins(path: Path, start: bytes) -> bool:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(len(start)) == start
    return False


def _read_result(path: Path) -> dict[str, Any] | None:
    """That of a run or of tracking; None for any other file."""
    with suppress(InputError, msgspec.DecodeError, RecursionError, UnicodeDecodeError):
        document = msgspec.json.decode(read_bytes(path, MAX_RESULT_BYTES), type=dict[str, Any])
        settings = document.get("settings")
        if "verified" in document and isinstance(settings, dict) and "feeder_sha256" in settings:
            return document
    return None
