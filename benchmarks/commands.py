"""Whole commands, from the start of Python to its end."""

import json
import time
from functools import partial

from benchmarks.support import medians, python, table

RUNS = (
    "case3 --engine sim",
    "case6",
    "case6 --algorithm sweep",
    "case6 --algorithm sweep --model distflow",
)


def measure(repeats: int) -> str:
    (help_s,), *runs = medians(repeats, _help, *(partial(_run, each) for each in RUNS))
    rows = [
        (f"`varmesh run {arguments}`", *(f"{seconds:.1f}" for seconds in figures))
        for arguments, figures in zip(RUNS, runs, strict=True)
    ]
    header = ("command", "in all, s", "start-up, s", "solve, s")
    return table(header, [("`varmesh --help`", f"{help_s:.2f}", "", ""), *rows])


def _help() -> list[float]:
    return [_timed("--help")[0]]


def _run(arguments: str) -> list[float]:
    total_s, output = _timed("run", *arguments.split(), "--json")
    seconds = json.loads(output)["seconds"]
    return [total_s, seconds["startup"], seconds["solve"]]


def _timed(*arguments: str) -> tuple[float, str]:
    began_s = time.perf_counter()
    output = python("-m", "varmesh", *arguments)
    return time.perf_counter() - began_s, output
