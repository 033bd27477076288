"""The files under `--out`."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from coordinator.report import REPORT_NAME, write_run_report
from scenarios.errors import InputError
from scenarios.files import csv_text, same_file, write_atomically
from scenarios.sources import write_back

if TYPE_CHECKING:
    from coordinator.run import Run

RUN_FILES = ("result.json", "buses.csv", "history.csv", REPORT_NAME)


def prepare_folder(folder: Path, source: str | None = None) -> None:
    """Find out before a long run, and not after it, that its results cannot be kept."""
    if source and any(same_file(folder / name, source) for name in RUN_FILES):
        raise InputError(f"{source}: the results would overwrite it; choose another --out")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made a folder: {error.strerror}") from None
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{folder}: cannot be written to")


def write_run(run: "Run", folder: Path) -> None:
    from coordinator.results.history import HistoryRow

    result = run.result
    write_atomically(folder / "result.json", result.to_json())
    buses = ((b.bus, b.q_kvar, b.v_pu, b.headroom_kvar, b.pid) for b in result.buses)
    header = ("bus", "q_kvar", "v_pu", "headroom_kvar", "pid")
    write_atomically(folder / "buses.csv", csv_text(header, buses))
    write_atomically(folder / "history.csv", csv_text(HistoryRow._fields, run.history))
    write_run_report(run, folder)
    _write_source_with_setpoints(run, folder)


def _write_source_with_setpoints(run: "Run", folder: Path) -> None:
    source = run.problem.source
    # A coordinator on another host knows its source's name, but need not have the file.
    if not (source and os.path.isfile(source)):  # noqa: PTH113
        return
    try:
        write_back(source, run.result.setpoints_kvar, folder, run.problem.feeder)
    except InputError as error:
        # The source may have been edited since. That does not make the run a failure.
        print(f"Warning: the setpoints were not written back: {error}", file=sys.stderr)
