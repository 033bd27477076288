"""How runs with curtailment and ratings end on random feeders, and whether they are right.

`python -m benchmarks.verdicts FIRST COUNT` takes other seeds, and names each run that is wrong.
"""

import random
import sys
from collections import defaultdict
from statistics import median

import varmesh
from benchmarks.phasors import Ipopt, state_at
from benchmarks.sunny import strained_tree
from benchmarks.support import table
from scenarios.feeder import Feeder

SEEDS = range(60000, 60300)
# What a verified run may be off by: beyond a limit, and as a share of the objective.
EXCESS, OBJECTIVE = 1e-4, 1e-3

VERIFIED = "verified"
INFEASIBLE = "infeasible"
TOLD_LOCAL = "told as another local optimum"
UNTOLD_LOCAL = "verified, but IPOPT knows a better local optimum"
RIGHT = VERIFIED, INFEASIBLE, TOLD_LOCAL, UNTOLD_LOCAL


def measure(repeats: int, seeds: range = SEEDS) -> str:
    trips = defaultdict(list, {ending: [] for ending in RIGHT})
    for seed in seeds:
        ending, rounds = judged_run(seed)
        trips[ending if ending in RIGHT else f"seed {seed}: {ending}"].append(rounds)
    rows = [
        (ending, f"{len(some)}", f"{median(some or [0]):g}", f"{max(some, default=0)}")
        for ending, some in trips.items()
    ]
    return table(("", "runs", "median trips", "most"), rows)


def price_of(seed: int) -> float:
    """From 1 to 100. The ends are hardest, so each gets a quarter of the seeds."""
    return 100.0 ** min(max(random.Random(f"price {seed}").uniform(-0.5, 1.5), 0.0), 1.0)


def judged_run(seed: int) -> tuple[str, int]:
    """The run's ending, which is in `RIGHT` unless it was wrong, and its round trips."""
    feeder, price = strained_tree(seed), price_of(seed)
    result = varmesh.run(feeder, engine="sim", curtail=True, hold_ratings=True, curtail_price=price)
    return judge(feeder, price, result), result.rounds


def judge(feeder: Feeder, price: float, result: varmesh.Result) -> str:
    """By a power flow in phasors, and by IPOPT from no PV, from all PV and from the setpoints."""
    if result.status not in ("converged", "infeasible"):
        return result.status
    ipopt, outputs = Ipopt(feeder, price), [complex(bus.p_kw, bus.q_kvar) for bus in result.buses]
    starts = [0j] * len(feeder), [complex(bus.p_pv_kw) for bus in feeder.buses]
    nearest = ipopt.solve(outputs, near=True) if result.status == "converged" else None
    found = [state for state in (nearest, *map(ipopt.solve, starts)) if state]
    if result.status == "infeasible":
        if found:
            return "called infeasible, though IPOPT meets the limits"
        return INFEASIBLE if result.infeasibility else "infeasible, but not confirmed"

    state = state_at(feeder, price, outputs)
    allowed_kw = state.objective_kw / (1.0 + OBJECTIVE)
    if state.excess > EXCESS:
        return "converged beyond a limit"
    if nearest is None or nearest.objective_kw < allowed_kw:
        return "converged, but not at a local optimum"
    if not result.verified:
        return TOLD_LOCAL if "another local optimum" in result.message else "failed the check"
    return UNTOLD_LOCAL if any(each.objective_kw < allowed_kw for each in found) else VERIFIED


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    print(measure(1, range(first, first + count)))
