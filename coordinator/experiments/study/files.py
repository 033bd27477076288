"""The files under `--out`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from agents.algorithms import load_algorithm
from coordinator.config.inputs import files_of
from coordinator.experiments.study.grid import StudyPlan
from coordinator.experiments.study.measure import ErrorPoint
from coordinator.experiments.study.result import Row, StudyResult
from coordinator.report import releases
from coordinator.results.result import to_json
from scenarios.files import csv_text
from scenarios.outputs import OutputFolder

FORMATS = ("png", "svg", "pdf")
_OF_CONVERGENCE = tuple(f"convergence.{suffix}" for suffix in ("csv", *FORMATS))
STUDY_FILES = (*(f"study.{suffix}" for suffix in ("csv", "json", *FORMATS)), *_OF_CONVERGENCE)


@contextmanager
def study_folder(path: Path, plan: StudyPlan) -> Iterator[OutputFolder]:
    """The folder, locked for as long as the study lasts."""
    feeders = {id(run.feeder): run.feeder for run in plan.runs}.values()
    algorithms = {load_algorithm(run.options["algorithm"]) for run in plan.runs}
    inputs = files_of([*plan.inputs, *feeders, *algorithms])
    with OutputFolder(path, inputs, STUDY_FILES) as folder:
        folder.adopt(releases.study_files(path), STUDY_FILES)
        yield folder


def write_study(study: StudyResult, folder: OutputFolder) -> None:
    # This loads matplotlib.
    from coordinator.experiments.study.plots import cost_figure, error_figure, pictures

    folder.write("study.csv", _csv(list(study.rows[0]), study.rows))
    folder.write("study.json", to_json({**study.settings, "notes": study.notes}))
    drawings = {"study": cost_figure}
    if "steps" in study.rows[0]:  # a day has no single history
        for name in _OF_CONVERGENCE:
            folder.discard(name)
    else:
        header = [*study.varied, "seed", *ErrorPoint._fields]
        folder.write("convergence.csv", _csv(header, study.history))
        drawings["convergence"] = error_figure
    for name, draw in drawings.items():
        for suffix, image in pictures(study, draw, FORMATS).items():
            folder.write(f"{name}.{suffix}", image)


def _csv(header: Sequence[str], rows: Sequence[Row]) -> str:
    return csv_text(header, (row.values() for row in rows))
