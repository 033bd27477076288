"""The files under `--out`."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from coordinator.experiments.study.measure import ErrorPoint
from coordinator.experiments.study.result import Row, StudyResult
from coordinator.report.folder import prepare_folder
from coordinator.results.result import to_json
from scenarios.errors import InputError
from scenarios.files import csv_text, same_file, write_atomically

STUDY_FILES = ("study.csv", "study.json", "study.png", "convergence.csv", "convergence.png")


def prepare_study_folder(folder: Path, inputs: Iterable[str]) -> None:
    for given in inputs:
        if any(same_file(folder / name, given) for name in STUDY_FILES):
            raise InputError(f"{given}: the results would overwrite it; choose another --out")
    prepare_folder(folder)


def write_study(study: StudyResult, folder: Path) -> None:
    from coordinator.experiments.study.plots import pictures  # loads matplotlib

    write_atomically(folder / "study.csv", _csv(list(study.rows[0]), study.rows))
    write_atomically(folder / "study.json", to_json({**study.settings, "notes": study.notes}))
    header = [*study.varied, "seed", *ErrorPoint._fields]
    write_atomically(folder / "convergence.csv", _csv(header, study.history))
    for name, image in pictures(study).items():
        write_atomically(folder / name, image)


def _csv(header: Sequence[str], rows: Sequence[Row]) -> str:
    return csv_text(header, (row.values() for row in rows))
