"""What the benchmarks share."""

import subprocess
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from statistics import median

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
TIMEOUT_S = 900


def medians(repeats: int, *trials: Callable[[], Sequence[float]]) -> list[list[float]]:
    """The median of each figure of each trial. They take turns, so that drift hits all alike."""
    turns = [[trial() for trial in trials] for _ in range(repeats)]
    return [list(map(median, zip(*runs, strict=True))) for runs in zip(*turns, strict=True)]


def python(*arguments: object) -> str:
    """What a fresh interpreter prints."""
    return output_of(sys.executable, *arguments)


def output_of(*command: object, folder: Path | None = None, codes: Sequence[int] = (0,)) -> str:
    done = subprocess.run(
        list(map(str, command)), cwd=folder, capture_output=True, text=True, timeout=TIMEOUT_S
    )
    if done.returncode not in codes:
        raise RuntimeError(f"{done.args} ended with {done.returncode}: {done.stderr}")
    return done.stdout


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    alignment = ["---", *["---:"] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, alignment, *rows))
