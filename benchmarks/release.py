"""Time and memory as ratios to release 0.1.0, which is taken from git, and to the floor."""

import json
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from benchmarks.support import ROOT, medians, output_of, python, table

RELEASE = "f7c66f2"
COMMANDS = (
    "case3",
    "case6 --engine sim --paper-settings --max-rounds 2000",
    "case3 --drop 0.05 --delay 2",
)
PACKAGES = ("agents", "coordinator", "protocol", "scenarios", "varmesh")
FLOOR_ROUNDS = 600
# The mean proportional set size of the agents, taken once they are well under way.
MEMORY = """
import os, psutil, varmesh
def watch(progress):
    if progress.round > 30:
        sizes = [each.memory_full_info().pss for each in psutil.Process().children(recursive=True)]
        print(sum(sizes) / len(sizes) / 1e6, flush=True)
        os._exit(0)
varmesh.run("case3", on_progress=watch)
"""


def measure(repeats: int) -> str:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for tree in (ROOT, Path(folder)):  # or the first run of one would pay for its bytecode
            python("-m", "compileall", "-q", *(tree / name for name in PACKAGES))

        def both(trial, *arguments):
            trials = (partial(trial, Path(tree), *arguments) for tree in (ROOT, folder))
            return medians(repeats, *trials)

        rows = []
        for command in COMMANDS:
            (now_s,), (was_s,) = both(_seconds, command)
            rows.append(_row(f"`run {command}`, s", now_s, was_s))
        small, large = (both(_sweep, buses) for buses in (1000, 10_000))
        rows.append(
            _row("`sweep` in `sim` on 10,000 buses, with the check, s", large[0][0], large[1][0])
        )
        rows.append(_row("its peak memory, MB", large[0][2], large[1][2]))
        growth = (big[1] / little[1] for big, little in zip(large, small, strict=True))
        rows.append(_row("its time per round trip, over that of 1,000 buses", *growth))
        (now_mb,), (was_mb,) = both(_memory_mb)
        rows.append(_row("memory of an agent of case 3, MB", now_mb, was_mb))
    (rate,), (floor,) = medians(repeats, _rounds_per_second, _floor)
    rows.append(
        _row(f"`run case3 --stop never --max-rounds {FLOOR_ROUNDS}`, rounds/s", rate, floor)
    )
    return table(("", "now", "0.1.0, or the floor", "ratio"), rows)


def _row(name: str, now: float, other: float) -> tuple[str, ...]:
    return name, f"{now:.1f}", f"{other:.1f}", f"{now / other:.2f}"


def _run(tree: Path, command: str) -> dict:
    """`-m` puts the current folder first on the import path. A round limit ends with code 1."""
    words = sys.executable, "-m", "varmesh", "run", *command.split(), "--json"
    result = json.loads(output_of(*words, folder=tree, codes=(0, 1)))
    if not (result["verified"] or result["rounds"] == result["settings"]["max_rounds"]):
        raise RuntimeError(f"{command}: {result['message']}")
    return result


def _seconds(tree: Path, command: str) -> list[float]:
    began_s = time.perf_counter()
    _run(tree, command)
    return [time.perf_counter() - began_s]


def _sweep(tree: Path, buses: int) -> list[float]:
    """The whole time, that of a round trip, and the peak memory."""
    printed = output_of(sys.executable, "-m", "benchmarks.growth", "sweep", buses, folder=tree)
    total_s, solve_s, messages, peak_mb = map(float, printed.split())
    return [total_s, solve_s / (messages / (2 * (buses - 1))), peak_mb]


def _memory_mb(tree: Path) -> list[float]:
    return [float(output_of(sys.executable, "-c", MEMORY, folder=tree))]


def _rounds_per_second() -> list[float]:
    result = _run(ROOT, f"case3 --stop never --max-rounds {FLOOR_ROUNDS}")
    return [result["rounds"] / result["seconds"]["solve"]]


def _floor() -> list[float]:
    return [float(python("-m", "benchmarks.floor", 251, FLOOR_ROUNDS))]
