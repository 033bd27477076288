"""Random feeders with more PV than their voltage limits, or their lines, can take."""

import random
from dataclasses import replace

from scenarios.feeder import Feeder
from scenarios.powerflow import linear_flow
from scenarios.synthetic import random_tree


def sunny_tree(bus_count: int, seed: int, rated: bool) -> Feeder:
    """Its PV alone raises it to 1.06 to 1.13 pu in the linear model. Curtailing can cure that.

    If `rated`, a third of the lines that export are too weak for the PV below them.
    """
    rng = random.Random(f"sunny {bus_count} {seed}")
    feeder = random_tree(bus_count, seed)
    share, spare = rng.uniform(0.2, 0.8), rng.choice([1.0, 1.05, 1.05, 1.1, 1.2])
    pv = [rng.choice([1, 1, 2, 5]) * (rng.random() < share) for _ in feeder.buses]
    pv[0], pv[-1] = 0, pv[-1] or 1
    load = [rng.uniform(0.02, 0.25) * (bus.parent is not None) for bus in feeder.buses]

    def with_powers(pv_kw: float, load_kw: float) -> Feeder:
        return feeder.with_buses(
            replace(
                bus,
                p_load_kw=load_kw * load[i],
                q_load_kvar=0.35 * load_kw * load[i],
                p_pv_kw=pv_kw * pv[i],
                s_inverter_kva=spare * pv_kw * pv[i],
            )
            for i, bus in enumerate(feeder.buses)
        )

    idle = [0.0] * bus_count
    rise_sq = linear_flow(with_powers(1.0, 0.0), idle).v_max_pu ** 2 - 1.0
    fall_sq = 1.0 - linear_flow(with_powers(0.0, 1.0), idle).v_min_pu ** 2
    pv_kw = (rng.uniform(1.06, 1.13) ** 2 - 1.0) / rise_sq
    load_kw = min(0.5 * pv_kw, 0.04 / fall_sq)
    feeder = with_powers(pv_kw, load_kw)
    if not rated:
        return feeder
    exported = linear_flow(with_powers(pv_kw, 0.0), idle).p_kw
    drawn = linear_flow(with_powers(0.0, load_kw), idle).p_kw
    return feeder.with_buses(
        replace(
            bus, s_max_kva=max(-exported[i] * rng.choice([0.6, 0.8, 1.2, 2, 2, 3]), 1.5 * drawn[i])
        )
        if bus.parent
        else bus
        for i, bus in enumerate(feeder.buses)
    )
