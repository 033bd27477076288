"""`--max-inverters` against exhaustive search."""

import math
from dataclasses import replace
from itertools import combinations
from statistics import mean, median

import varmesh
from coordinator.central.solve import solve_central
from scenarios.feeder import Feeder
from scenarios.synthetic import random_tree

BUSES, SEEDS, LIMITS = 12, 20, (2, 3)


def gap_to_best_choice(feeder: Feeder, limit: int, algorithm: str) -> float:
    """The excess objective as a share of the best; infinite if only the search meets the limits.

    NaN where no choice of `limit` inverters meets them, or where there is nothing to choose.
    """
    able = [i for i, bus in enumerate(feeder.local_data) if bus.headroom_kvar > 0]
    objectives_kw = {chosen: _objective_kw(feeder, chosen) for chosen in combinations(able, limit)}
    best_kw = min(objectives_kw.values(), default=math.inf)
    if len(able) <= limit or best_kw == math.inf:
        return math.nan
    result = varmesh.run(feeder, algorithm=algorithm, engine="sim", max_inverters=limit)
    chosen = tuple(i for i, bus in enumerate(result.buses) if bus.headroom_kvar > 0)
    return objectives_kw[chosen] / best_kw - 1 if result.verified else math.inf


def _objective_kw(feeder: Feeder, chosen: tuple[int, ...]) -> float:
    optimum = solve_central(
        feeder.with_buses(
            bus if i in chosen else replace(bus, s_inverter_kva=bus.p_pv_kw)
            for i, bus in enumerate(feeder.buses)
        )
    )
    return optimum.objective_kw if optimum.feasible and optimum.objective_kw else math.inf


def measure() -> dict[str, float]:
    trees = [random_tree(BUSES, seed) for seed in range(SEEDS)]
    gaps = [gap_to_best_choice(tree, limit, "sweep") for tree in trees for limit in LIMITS]
    found = [gap for gap in gaps if math.isfinite(gap)]
    return {
        "problems with a feasible choice": len(found) + gaps.count(math.inf),
        "no feasible choice found": gaps.count(math.inf),
        "best choice found": sum(gap < 1e-9 for gap in found),
        "median gap, %": 100 * median(found),
        "mean gap, %": 100 * mean(found),
        "worst gap, %": 100 * max(found),
    }
