"""The files under `--out`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from scenarios.errors import InputError
from scenarios.files import csv_text, write_atomically

if TYPE_CHECKING:
    from coordinator.run import Run


def prepare_folder(folder: Path) -> None:
    """Find out before a long run, and not after it, that its results cannot be kept."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made a folder: {error.strerror}") from None
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{folder}: cannot be written to")


def write_run(run: "Run", folder: Path) -> None:
    from coordinator.history import HistoryRow

    result = run.result
    write_atomically(folder / "result.json", result.to_json())
    buses = ((b.bus, b.q_kvar, b.v_pu, b.headroom_kvar, b.pid) for b in result.buses)
    header = ("bus", "q_kvar", "v_pu", "headroom_kvar", "pid")
    write_atomically(folder / "buses.csv", csv_text(header, buses))
    write_atomically(folder / "history.csv", csv_text(HistoryRow._fields, run.history))
