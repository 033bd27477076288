"""`--max-inverters` against exhaustive search."""

import math
from dataclasses import replace
from functools import cache
from itertools import combinations
from statistics import mean

import varmesh
from benchmarks.synthetic import random_tree
from coordinator.verify.solve import solve_central
from scenarios.feeder import Feeder

BUSES, SEEDS, LIMITS = 12, 30, (2, 3)
SAME_OBJECTIVE = 1e-9


@cache
def objectives_kw(feeder: Feeder, limit: int) -> dict[tuple[int, ...], float]:
    """For every choice of `limit` inverters; infinite where it cannot meet the voltage limits."""
    able = [i for i, bus in enumerate(feeder.local_data) if bus.headroom_kvar > 0]
    return {chosen: _objective_kw(feeder, chosen) for chosen in combinations(able, limit)}


def gap_to_best_choice(feeder: Feeder, limit: int, algorithm: str) -> float:
    """The excess objective as a share of the best; infinite if only the search meets the limits.

    NaN where no choice of `limit` inverters meets them, or where there is nothing to choose.
    """
    searched_kw = objectives_kw(feeder, limit)
    if len(searched_kw) < 2 or (best_kw := min(searched_kw.values())) == math.inf:
        return math.nan
    result = varmesh.run(feeder, algorithm=algorithm, engine="sim", max_inverters=limit)
    chosen = tuple(i for i, bus in enumerate(result.buses) if bus.headroom_kvar > 0)
    return searched_kw[chosen] / best_kw - 1 if result.verified else math.inf


def _objective_kw(feeder: Feeder, chosen: tuple[int, ...]) -> float:
    optimum = solve_central(
        feeder.with_buses(
            bus if i in chosen else replace(bus, s_inverter_kva=bus.p_pv_kw)
            for i, bus in enumerate(feeder.buses)
        )
    )
    return optimum.objective_kw if optimum.feasible and optimum.objective_kw else math.inf


def measure() -> dict[str, float]:
    posed = [(random_tree(BUSES, seed), limit) for seed in range(SEEDS) for limit in LIMITS]
    figures: dict[str, float] = {}
    for algorithm in ("sweep", "admm"):
        gaps = {problem: gap_to_best_choice(*problem, algorithm) for problem in posed}
        solvable = [problem for problem, gap in gaps.items() if not math.isnan(gap)]
        found = [gap for gap in gaps.values() if math.isfinite(gap)]
        figures |= {
            "problems with a feasible choice": len(solvable),
            "of them, with an infeasible choice too": sum(
                math.inf in objectives_kw(*problem).values() for problem in solvable
            ),
            f"{algorithm}: no feasible choice found": len(solvable) - len(found),
            f"{algorithm}: best choice found": sum(gap < SAME_OBJECTIVE for gap in found),
            f"{algorithm}: mean gap, %": 100 * mean(found),
            f"{algorithm}: worst gap, %": 100 * max(found),
        }
    return figures


if __name__ == "__main__":
    for name, value in measure().items():
        print(f"{name}: {value:.3g}")
