"""The files under `--out`."""

from dataclasses import fields
from pathlib import Path

from coordinator.tracking.result import GridSeries, StepSeries, TrackResult
from scenarios.feeder import Feeder
from scenarios.files import csv_text, write_atomically


def write_track(result: TrackResult, feeder: Feeder, folder: Path) -> None:
    write_atomically(folder / "result.json", result.to_json())
    write_atomically(folder / "steps.csv", steps_csv(result))


def steps_csv(result: TrackResult) -> str:
    """One row for each step, with four columns for each controller."""
    columns = {each.name: getattr(result.series, each.name) for each in fields(StepSeries)}
    for name, totals in result.controllers.items():
        for each in fields(GridSeries):
            columns[f"{name.replace('-', '_')}_{each.name}"] = getattr(totals.series, each.name)
    return csv_text(list(columns), zip(*columns.values(), strict=True))
