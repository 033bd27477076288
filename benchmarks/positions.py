"""The agents' taps and capacitors against the best of all combinations, on small random feeders.

`python -m benchmarks.positions FIRST COUNT` takes other seeds.
"""

import math
import random
import sys
from dataclasses import replace
from itertools import product
from statistics import median
from typing import NamedTuple

import varmesh
from benchmarks.support import table
from coordinator.verify.balanced import BalancedCentral
from scenarios.feeder import Bus, Feeder

SEEDS = range(100)
NEAR = 0.005


class Trial(NamedTuple):
    best_kw: float  # infinite if no combination holds the limits
    own_kw: float  # infinite unless it is verified and holds them
    trips: int


def stepped_tree(seed: int) -> Feeder:
    """Six to twelve buses with one or two regulators and banks, in the evening or at noon."""
    rng = random.Random(f"steppers {seed}")
    count, sun = rng.randint(6, 12), rng.choice((0.0, 0.5, 3.0))
    buses = [Bus("0", v_nom_kv=11.0, v_set_pu=rng.uniform(0.98, 1.03))]
    for index in range(1, count):
        load_kw, has_pv = rng.uniform(100.0, 4000.0 / count), rng.random() < 0.4
        pv_kw, fixed_share = has_pv * sun * rng.uniform(100.0, 400.0), rng.choice((1.0, 0.5))
        bus = Bus(
            str(index),
            str(rng.randint(max(index - 2, 0), index - 1)),
            r_ohm=rng.uniform(0.3, 2.0),
            x_ohm=rng.uniform(0.5, 2.5),
            p_load_kw=fixed_share * load_kw,
            p_z_load_kw=(1.0 - fixed_share) * load_kw,
            q_load_kvar=rng.uniform(0.2, 0.6) * load_kw,
            p_pv_kw=pv_kw,
            s_inverter_kva=has_pv * (1.02 * pv_kw + 30.0),
        )
        buses.append(bus)
    tapped = rng.sample(range(1, count // 2 + 1), rng.randint(1, 2))
    for index in tapped:
        most = rng.choice((4, 8, 16) if len(tapped) == 1 else (2, 4))
        buses[index] = replace(
            buses[index],
            tap_step=rng.choice((0.05, 0.1)) / most,
            tap_lowest=-most,
            tap_highest=most,
            tap_position=rng.randint(-most, most) // 2,
        )
    for index in rng.sample(range(1, count), rng.randint(1, 2)):
        kvar, steps = rng.choice((150.0, 300.0, 600.0)), rng.randint(1, 2)
        buses[index] = replace(buses[index], capacitor_kvar=kvar, capacitor_steps=steps)
    return Feeder(tuple(buses), f"stepped {seed}")


def best_of_all_kw(feeder: Feeder) -> float:
    """The least loss that the central solver finds within the limits, at any positions."""

    def variants(bus: Bus) -> list[Bus]:
        taps = range(int(bus.tap_lowest), int(bus.tap_highest) + 1) if bus.tap_step else [0]
        banks = range(int(bus.capacitor_steps) + 1) if bus.capacitor_kvar else [0]
        return [replace(bus, tap_position=x, capacitor_position=y) for x, y in product(taps, banks)]

    feeders = map(feeder.with_buses, product(*map(variants, feeder.buses)))
    optima = (BalancedCentral(each, "distflow").optimum(soft=False) for each in feeders)
    return min((x.objective_kw or 0.0 for x in optima if x.feasible), default=math.inf)


def trial(seed: int) -> Trial:
    feeder = stepped_tree(seed)
    result = varmesh.run(feeder, engine="sim", taps="agents", capacitors="agents")
    own_kw = result.loss_kw if result.verified and result.limits_held else None
    return Trial(best_of_all_kw(feeder), math.inf if own_kw is None else own_kw, result.rounds)


def measure(repeats: int, seeds: range = SEEDS) -> str:
    trials = {seed: trial(seed) for seed in seeds}
    possible = {seed: each for seed, each in trials.items() if each.best_kw < math.inf}
    missed = [seed for seed, each in possible.items() if each.own_kw > (1 + NEAR) * each.best_kw]
    trips = [each.trips for each in trials.values()]
    rows = [
        ("some combination holds the limits", f"{len(possible)} of {len(trials)}"),
        ("the agents' does", f"{sum(each.own_kw < math.inf for each in possible.values())}"),
        (f"and is within {NEAR:.1%} of the best", f"{len(possible) - len(missed)}"),
        ("round trips, median and most", f"{median(trips):g}, {max(trips)}"),
        *((f"seed {seed}", f"{trials[seed]}") for seed in missed),
    ]
    return table(("", "feeders"), rows)


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    print(measure(1, range(first, first + count)))
