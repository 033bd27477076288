"""Random feeders with more PV, or more load, than their voltage limits or their lines can take."""

import math
import random
from dataclasses import replace

from benchmarks.synthetic import random_tree
from scenarios.feeder import Bus, Feeder
from scenarios.powerflow import linear_flow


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


def strained_tree(seed: int) -> Feeder:
    """A rated sunny tree of 5 to 60 buses, made awkward. Every third seed cannot meet its limits.

    Its lines range from resistive to inductive, its upper limit may be tight, some inverters have
    no PV, and a line that carries nothing has a rating of next to nothing.
    """
    rng = random.Random(f"strained {seed}")
    feeder = sunny_tree(round(5 * 12 ** rng.random()), seed, rated=True)
    x_factor, v_max_pu = 10 ** rng.uniform(-0.9, 0.3), rng.choice([1.05, 1.05, 1.03, 1.005])
    spare = rng.choice([1.0, 1.0, 1.4])
    root, *buses = feeder.buses
    buses = [
        replace(
            bus,
            x_ohm=bus.x_ohm * x_factor * rng.uniform(0.7, 1.4),
            s_inverter_kva=bus.s_inverter_kva * spare,
            p_pv_kw=bus.p_pv_kw * (rng.random() < 0.9),
            v_min_pu=0.95,
            v_max_pu=v_max_pu,
        )
        for bus in buses
    ]
    if rng.random() < 0.3:
        at = rng.choice(buses)
        idle = {"p_load_kw": 0.0, "q_load_kvar": 0.0, "p_pv_kw": 0.0, "s_max_kva": 0.01}
        buses.append(replace(at, name="idle", parent=at.name, **idle))
    feeder = feeder.with_buses([root, *buses])
    return feeder if seed % 3 else _out_of_reach(feeder, rng)


def _out_of_reach(feeder: Feeder, rng: random.Random) -> Feeder:
    """With a rating or a voltage limit that is missed by a hair, or by far."""
    root, *buses = feeder.buses
    miss, kind = 10 ** rng.uniform(-2.5, -0.3), rng.choice(["rating", "evening", "band"])
    at = rng.choice([bus for bus in buses if bus.p_load_kw])
    if kind == "rating":
        # Even at the highest voltage, this load draws more current than its line may carry.
        s_max_kva = math.hypot(at.p_load_kw, at.q_load_kvar) / at.v_max_pu / (1.0 + miss)
        bare = {"p_pv_kw": 0.0, "s_inverter_kva": 0.0, "s_max_kva": s_max_kva}
        buses.append(replace(at, name="weak", parent=at.name, **bare))
    elif kind == "band":
        # A load on a short spur cannot have a higher voltage than the bus that feeds it.
        band = {"v_min_pu": at.v_max_pu + 0.02 * miss, "v_max_pu": 1.1}
        spur = {"p_load_kw": 0.01 * at.p_load_kw, **band}
        buses.append(Bus("spur", at.name, at.r_ohm, at.x_ohm, **spur))
    else:
        # Without sun, and with all the kvar there are, even the lossless model falls short.
        dark = [replace(bus, p_pv_kw=0.0, s_inverter_kva=0.1 * bus.s_inverter_kva) for bus in buses]
        feeder = feeder.with_buses([root, *dark])
        full_kvar = [bus.headroom_kvar for bus in feeder.local_data]
        best_pu = linear_flow(feeder, full_kvar).v_pu[1:].min()
        limits = {"v_min_pu": best_pu + 0.02 * miss, "v_max_pu": 1.1}
        buses = [replace(bus, **limits) for bus in dark]
    return feeder.with_buses([root, *buses])
