"""Random branching feeders of any size, for tests and benchmarks."""

import math
import random
from dataclasses import replace

from scenarios.errors import InputError
from scenarios.feeder import Bus, Feeder
from scenarios.flow import Flow
from scenarios.powerflow import exact_flow, linear_flow

V_NOM_KV = 12.47
# Ω/km of r and x: the trunk's conductor, then those of ever smaller laterals.
CONDUCTORS = ((0.19, 0.39), (0.37, 0.42), (0.55, 0.45), (0.9, 0.48))
# How far voltages may stray from 1 pu at the setpoints that prove feasibility, and at none.
CONTROLLED_SWING_PU = 0.049
UNCONTROLLED_SWING_PU = 0.08


def random_tree(bus_count: int, seed: int = 0) -> Feeder:
    """A feeder on a heavy evening or a sunny noon, which can meet 0.95 to 1.05 pu in both models.

    Its powers are scaled until one choice of setpoints only just holds the limits. That choice
    supports the voltage more than the least loss would, so a limit often binds at the optimum.
    """
    if bus_count < 2:
        raise InputError(f"a feeder needs at least 2 buses, not {bus_count}")
    rng = random.Random(f"tree of {bus_count}, seed {seed}")
    sunny = rng.random() < 0.4
    lines = _draw_lines(bus_count, rng)
    pv_ids = set(rng.sample(range(len(lines)), math.ceil(rng.uniform(0.3, 0.8) * len(lines))))
    buses = [_draw_powers(bus, i in pv_ids, sunny, rng) for i, bus in enumerate(lines)]
    feeder = Feeder((Bus("0", v_nom_kv=V_NOM_KV), *buses), f"tree{bus_count}")
    headroom_share = rng.uniform(-0.35, 0.15) if sunny else rng.uniform(0.4, 0.85)

    # Start so light that the voltages answer in proportion, then correct for their curvature.
    feeder = _scaled(feeder, 1.0 / bus_count)
    for _ in range(3):
        feeder = _scaled(feeder, 1.0 / _stress(feeder, headroom_share))
    while (stress := _stress(feeder, headroom_share)) > 1.01:
        feeder = _scaled(feeder, 1.0 / math.sqrt(stress))
    return feeder


def _draw_lines(bus_count: int, rng: random.Random) -> list[Bus]:
    """Runs of buses, each branching off an earlier one, 6 to 16 km long from end to end."""
    branch_chance = 0.25 if bus_count < 30 else 0.12
    levels, distances = [0], [0.0]
    spans = []
    for bus_id in range(1, bus_count):
        parent_id, level = bus_id - 1, levels[-1]
        if bus_id > 2 and rng.random() < branch_chance:
            parent_id = rng.randrange(1, bus_id - 1)
            level = min(levels[parent_id] + 1, len(CONDUCTORS) - 1)
        length = rng.lognormvariate(0.0, 0.7)
        levels.append(level)
        distances.append(distances[parent_id] + length)
        spans.append((parent_id, length, *CONDUCTORS[level]))
    km = rng.uniform(6.0, 16.0) / max(distances)
    return [
        Bus(str(bus_id), str(parent_id), r * length * km, x * length * km)
        for bus_id, (parent_id, length, r, x) in enumerate(spans, start=1)
    ]


def _draw_powers(bus: Bus, has_pv: bool, sunny: bool, rng: random.Random) -> Bus:
    is_junction = not has_pv and rng.random() < 0.2
    p_load_kw = 0.0 if is_junction else rng.lognormvariate(0.0, 0.6) * (0.2 if sunny else 1.0)
    rating_kva = rng.choice((0.8, 1.2, 2.0)) if has_pv else 0.0
    return replace(
        bus,
        p_load_kw=p_load_kw,
        q_load_kvar=p_load_kw * rng.uniform(0.2, 0.5),
        p_pv_kw=rating_kva * (rng.uniform(0.7, 0.92) if sunny else rng.uniform(0.0, 0.15)),
        s_inverter_kva=rating_kva,
    )


def _scaled(feeder: Feeder, factor: float) -> Feeder:
    return feeder.with_buses(
        replace(
            bus,
            p_load_kw=bus.p_load_kw * factor,
            q_load_kvar=bus.q_load_kvar * factor,
            p_pv_kw=bus.p_pv_kw * factor,
            s_inverter_kva=bus.s_inverter_kva * factor,
        )
        for bus in feeder.buses
    )


def _stress(feeder: Feeder, headroom_share: float) -> float:
    """The largest voltage swing, as a share of what is allowed."""
    q_kvar = [headroom_share * bus.headroom_kvar for bus in feeder.local_data]
    full_kvar = [bus.headroom_kvar for bus in feeder.local_data]
    idle = linear_flow(feeder, [0.0] * len(feeder))
    # Where PV and load cancel, the inverters' own reach keeps the scale within reason.
    reach_pu = float(abs(linear_flow(feeder, full_kvar).v_pu - idle.v_pu).max())
    return max(
        _swing_pu(exact_flow(feeder, q_kvar)) / CONTROLLED_SWING_PU,
        _swing_pu(linear_flow(feeder, q_kvar)) / CONTROLLED_SWING_PU,
        max(_swing_pu(idle), reach_pu) / UNCONTROLLED_SWING_PU,
    )


def _swing_pu(flow: Flow) -> float:
    return max(1.0 - flow.v_min_pu, flow.v_max_pu - 1.0)
