"""The files that a run reads, none of which an output may replace."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from agents.algorithms import load_algorithm
from coordinator.config.problem import Problem
from coordinator.config.settings import OPTIONS, OUTPUT_OPTIONS
from scenarios.feeder import Feeder


def files_of(sources: Iterable[Any]) -> list[str | Path]:
    """The files behind some inputs: a path itself, a feeder's files, or a class's module."""
    files: list[str | Path] = []
    for source in sources:
        if isinstance(source, str | Path):
            files.append(source)
        elif isinstance(source, Feeder):
            files += files_of([*source.files, source.reading.loads])
        elif isinstance(source, type):
            files += files_of([getattr(sys.modules.get(source.__module__), "__file__", None)])
    return files


def problem_files(problem: Problem, but: Iterable[str] = ()) -> list[str | Path]:
    """The files of the feeder, the algorithm and all options `but` these. A scenario is not one."""
    settings, left_out = problem.settings, {*OUTPUT_OPTIONS, *but}
    read = [name for name, each in OPTIONS.items() if each.path and name not in left_out]
    given = [getattr(settings, name) for name in read]
    return files_of([problem.source, problem.feeder, load_algorithm(settings.algorithm), *given])
