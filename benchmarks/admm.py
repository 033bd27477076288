"""The rounds that the default `admm` takes to a verified answer, on ten draws, unpolished."""

from statistics import median

import varmesh
from benchmarks.support import table
from benchmarks.synthetic import random_tree

SEEDS = range(10)
TREE_BUSES = 1000


def measure(repeats: int) -> str:
    draws = {f"case {n}": [varmesh.load(f"case{n}", seed=s) for s in SEEDS] for n in range(1, 8)}
    draws[f"trees of {TREE_BUSES:,} buses"] = [random_tree(TREE_BUSES, seed) for seed in SEEDS]
    rows = []
    for label, feeders in draws.items():
        results = [varmesh.run(each, engine="sim", polish_after="never") for each in feeders]
        rounds = sorted(result.rounds for result in results)
        verified = f"{sum(result.verified for result in results)} of {len(results)}"
        rows.append((label, verified, f"{median(rounds):,.0f}", *(f"{x:,}" for x in rounds[-2:])))
    return table(("", "verified", "median", "second most", "most"), rows)
