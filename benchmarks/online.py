"""`admm-online` on cases 6 and 7, with lines up to 30 % longer than on record.

`python -m benchmarks.online CLOUDS.csv RAMP.csv SEED...` takes other profiles and draws.
"""

import sys
from collections.abc import Iterator, Sequence
from typing import Any

import varmesh
from benchmarks.support import table
from coordinator.results.track import CENTRAL, VOLT_VAR

NAME = "admm-online"
WARM_UP_S = 300
SEEDS = range(5)
# Each has a row a minute.
CLOUDS = [
    {"time": 60 * minute, "load": 0.6, "pv": pv}
    for minute, pv in enumerate((1.0, 0.9, 0.3, 0.25, 1.0, 1.0, 0.4, 0.95, 0.2, 0.85, 1.0))
]
RAMP = [
    {"time": 60 * minute, "load": load, "pv": 1.0}
    for minute, load in enumerate((1.0, 0.9, 0.8, 0.7, 0.8, 0.9, 1.0, 1.0, 0.85, 0.9, 1.0))
]
CRASH = {"faults": {"crash": [{"bus": "75", "at_s": WARM_UP_S}]}, "fallback": "volt-var"}
HEADER = ("", "worst excess, pu", "loss over the optimum's", "Volt-VAr's: excess, pu", "and loss")


def trials(clouds: Any, ramp: Any) -> Iterator[tuple[str, str, Any, dict[str, Any]]]:
    yield "case 7, clouds", "case7", clouds, {}
    yield "with 20 % loss and noise", "case7", clouds, {"drop": 0.2, "noise": 0.001}
    yield "with bus 75 crashed", "case7", clouds, CRASH
    yield "case 6, load ramps", "case6", ramp, {}
    yield "with a delay of three periods", "case6", ramp, {"delay": 280}


def figures(case: str, profile: Any, seed: int, options: dict[str, Any]) -> list[float]:
    """For the agents and for Volt-VAr: the worst excess, and the loss above the optimum's."""
    usual = {"period": 100, "delay": 80, "model_error": 0.3, "warm_up": WARM_UP_S}
    result = varmesh.track(
        case, profile, algorithm=NAME, engine="sim", seed=seed, **usual | options
    )
    least_kwh = result.controllers[CENTRAL].loss_kwh
    both = (result.controllers[name] for name in (NAME, VOLT_VAR))
    return [x for each in both for x in (each.worst_excess_pu, each.loss_kwh / least_kwh - 1)]


def measure(
    repeats: int, clouds: Any = CLOUDS, ramp: Any = RAMP, seeds: Sequence[int] = SEEDS
) -> str:
    rows = []
    for label, case, profile, options in trials(clouds, ramp):
        draws = [figures(case, profile, seed, options) for seed in seeds]
        worst = map(max, zip(*draws, strict=True))
        rows.append((label, *map(format, worst, (".4f", ".1%") * 2)))
    return table(HEADER, rows)


if __name__ == "__main__":
    print(measure(1, sys.argv[1], sys.argv[2], list(map(int, sys.argv[3:])) or SEEDS))
