"""The files under `--out`."""

import os
from dataclasses import fields
from pathlib import Path

from coordinator.experiments.track.task import Task
from coordinator.report import REPORT_NAME, write_track_report
from coordinator.results.files import prepare_folder
from coordinator.results.track import GridSeries, StepSeries, TrackResult
from scenarios.errors import InputError
from scenarios.feeder import Feeder
from scenarios.files import csv_text, write_atomically

RESULT_NAME, STEPS_NAME = "result.json", "steps.csv"


def prepare_track_folder(task: Task, folder: Path) -> None:
    prepare_folder(folder)
    outputs = [os.path.realpath(folder / name) for name in (RESULT_NAME, STEPS_NAME, REPORT_NAME)]
    for given in filter(None, (task.problem.source, task.profile_settings.profile)):
        if os.path.realpath(given) in outputs:
            raise InputError(f"{given}: the results would overwrite it; choose another --out")


def write_track(result: TrackResult, feeder: Feeder, folder: Path) -> None:
    write_atomically(folder / RESULT_NAME, result.to_json())
    write_atomically(folder / STEPS_NAME, steps_csv(result))
    write_track_report(result, feeder, folder)


def steps_csv(result: TrackResult) -> str:
    """One row for each step, with four columns for each controller."""
    columns = {each.name: getattr(result.series, each.name) for each in fields(StepSeries)}
    polished = columns.pop("polished")  # newer columns go last
    for name, totals in result.controllers.items():
        for each in fields(GridSeries):
            columns[f"{name.replace('-', '_')}_{each.name}"] = getattr(totals.series, each.name)
    columns["polished"] = polished
    return csv_text(list(columns), zip(*columns.values(), strict=True))
