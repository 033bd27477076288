"""How time and memory in `sim` grow with the feeder.

    python -m benchmarks.growth ALGORITHM BUSES

Prints the figures of one run, which needs a process of its own to have its own peak memory.
"""

import resource
import sys
import time
from functools import partial

import varmesh
from benchmarks.support import medians, python, table
from benchmarks.synthetic import random_tree

RUNS = (("sweep", 100), ("sweep", 1000), ("admm", 100), ("admm", 1000))


def measure(repeats: int) -> str:
    rows = []
    trials = (partial(_in_own_process, *run) for run in RUNS)
    for (algorithm, buses), figures in zip(RUNS, medians(repeats, *trials), strict=True):
        total_s, solve_s, messages, peak_mb = figures
        round_trips = messages / (2 * (buses - 1))
        times = f"{total_s:.1f}", f"{solve_s:.2f}", f"{1000 * solve_s / round_trips:.0f}"
        steps = f"{round_trips * buses / solve_s:,.0f}"
        rows.append((f"`{algorithm}`, {buses:,}", *times, steps, f"{peak_mb:.0f}"))
    header = ("buses", "with the check, s", "solve, s", "ms per round trip", "agent steps/s")
    return table((*header, "peak MB"), rows)


def _in_own_process(algorithm: str, buses: int) -> list[float]:
    return list(map(float, python("-m", "benchmarks.growth", algorithm, buses).split()))


def _print_one_run(algorithm: str, buses: int) -> None:
    feeder = random_tree(buses)
    began_s = time.perf_counter()
    result = varmesh.run(feeder, algorithm=algorithm, engine="sim")
    total_s = time.perf_counter() - began_s
    if not result.verified:
        sys.exit(result.message)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    print(total_s, result.seconds.solve, result.messages, peak_mb)


if __name__ == "__main__":
    _print_one_run(sys.argv[1], int(sys.argv[2]))
