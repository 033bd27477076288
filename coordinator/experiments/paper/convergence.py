"""The paper's D(k): the mean absolute distance of the setpoints from the optimum, in kvar."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from coordinator.experiments.paper.chains import Chains, Method, setpoints
from coordinator.verify.solve import solve_central
from scenarios.feeder import Feeder
from scenarios.tree import Vector

CLOSE_KVAR = 1e-3
# D is capped here, far above any inverter of the paper, so that overflow reaches no file.
DIVERGED_KVAR = 1e6
ROUNDS_PER_CALL = 250


@lru_cache(maxsize=32)
def optimum_kvar(feeder: Feeder, limits: bool = True) -> Vector:
    optimum = solve_central(feeder, limits=limits)
    if not optimum.accurate or optimum.q_kvar is None:
        raise ValueError(f"{feeder.name} has no optimum to measure from: {optimum.status}")
    return np.array(optimum.q_kvar)


def distances_kvar(
    feeders: Sequence[Feeder],
    method: Method,
    steps: Sequence[float],
    rounds: int,
    advance: Callable[[int], None],
) -> Vector:
    """A row of D(1), D(2), … for each feeder. `advance` is told of rounds as they are done."""
    chains = Chains(feeders)
    limits = method.algorithm == "admm"
    best_kvar = np.concatenate([optimum_kvar(feeder, limits)[1:] for feeder in feeders])
    d_kvar = np.empty((rounds, len(feeders)))
    with np.errstate(over="ignore", invalid="ignore"):
        for index, q_kvar in zip(range(rounds), setpoints(chains, method, steps), strict=False):
            d_kvar[index] = chains.means(abs(q_kvar - best_kvar))
            if (index + 1) % ROUNDS_PER_CALL == 0:
                advance(ROUNDS_PER_CALL)
    return np.where(d_kvar < DIVERGED_KVAR, d_kvar, DIVERGED_KVAR).T


def recorded_distance_kvar(feeder: Feeder, q_kvar: Vector, limits: bool = True) -> Vector:
    d_kvar: Vector = abs(q_kvar - optimum_kvar(feeder, limits)).sum(axis=1) / feeder.line_count
    return d_kvar


def settling_round(d_kvar: Vector) -> int | None:
    """The round after which D stays under `CLOSE_KVAR`; None if the last one is not under it."""
    last_far = int(np.flatnonzero(d_kvar >= CLOSE_KVAR).max(initial=-1)) + 1
    return last_far if last_far < len(d_kvar) else None
