"""Round trips of `sweep` from cold. These counts never vary."""

import random
from statistics import median

import varmesh
from benchmarks.support import DATA, table
from benchmarks.synthetic import random_tree

MODELS = ("lindistflow", "distflow")
TOL = 1e-4


def measure(repeats: int) -> str:
    groups = {
        "the paper's 7 cases": [varmesh.load(DATA / f"paper{case}.csv") for case in range(1, 8)],
        "`baran-wu-33.csv`": [varmesh.load(DATA / "baran-wu-33.csv")],
        "`tree300.csv`": [varmesh.load(DATA / "tree300.csv")],
        "200 random trees of 2 to 100 buses": [
            random_tree(random.Random(seed).randint(2, 100), seed) for seed in range(200)
        ],
        "a random tree of 10,000 buses": [random_tree(10_000)],
    }
    rows = [
        (name, *(_spread([_trips(feeder, model) for feeder in feeders]) for model in MODELS))
        for name, feeders in groups.items()
    ]
    return table(("median (range)", *(f"`{model}`" for model in MODELS)), rows)


def _trips(feeder: varmesh.Feeder, model: str) -> int:
    result = varmesh.run(feeder, algorithm="sweep", model=model, engine="sim", tol=TOL)
    if not result.verified:
        raise RuntimeError(f"{feeder.name}: {result.message}")
    return result.rounds


def _spread(trips: list[int]) -> str:
    return f"{median(trips):g} ({min(trips)} to {max(trips)})" if trips[1:] else str(trips[0])
