"""Feeders for the tests of the central solve."""

import json
import random
from dataclasses import replace

from benchmarks.synthetic import random_tree
from coordinator.verify.balanced import BalancedCentral
from protocol.setpoints import Setpoints
from scenarios.feeder import Bus, Feeder
from scenarios.powerflow import exact_flow, linear_flow
from scenarios.sources import load_feeder
from tests.support import DATA

EXPECTED = json.loads((DATA / "expected.json").read_text())
FLOWS = {"lindistflow": linear_flow, "distflow": exact_flow}
MODELS = list(FLOWS)


def reference(name):
    return load_feeder(str(DATA / f"{name}.csv"))


def chain(*rows, v_nom_kv=1.0):
    """Buses "1", "2", … in a row below substation "0". A row holds what differs from 1 + j1 Ω."""
    buses = [
        Bus(str(i + 1), str(i), **{"r_ohm": 1.0, "x_ohm": 1.0, **row}) for i, row in enumerate(rows)
    ]
    return Feeder((Bus("0", v_nom_kv=v_nom_kv), *buses))


def changed(feeder, **fields):
    return feeder.with_buses(replace(bus, **fields) if bus.parent else bus for bus in feeder.buses)


def _scaled(bus, factor, *fields):
    return {field: getattr(bus, field) * factor for field in fields}


POWERS = ("p_load_kw", "q_load_kvar", "p_pv_kw", "s_inverter_kva")
# Each gives the fields to change in one bus.
ODDITIES = {
    "spread": lambda bus, rng: _scaled(bus, rng.choice([1, 1e-3, 1e-6]), "r_ohm", "x_ohm"),
    "sizes": lambda bus, rng: _scaled(bus, rng.choice([1, 1, 1e-3, 1e-5]), *POWERS),
    "zero_r": lambda bus, rng: _scaled(bus, rng.choice([0, 1, 1]), "r_ohm"),
    "zero_x": lambda bus, rng: _scaled(bus, rng.choice([0, 1, 1]), "x_ohm"),
    "switches": lambda bus, rng: _scaled(bus, rng.choice([0, 1, 1]), "r_ohm", "x_ohm"),
    "negative_x": lambda bus, rng: _scaled(bus, rng.choice([-1, 1, 1]), "x_ohm"),
    "weights": lambda bus, rng: {"v_weight_kw": rng.choice([0, 0, 10 ** rng.uniform(1, 6)])},
    "prices": lambda bus, rng: {"q_price_kw_per_kvar": rng.choice([0, 10 ** rng.uniform(-5, 0)])},
    "taps": lambda bus, rng: {"tap": rng.uniform(0.98, 1.02) if rng.random() < 0.1 else 1.0},
    "shunts": lambda bus, rng: {
        "p_shunt_kw": 0.1 * bus.p_load_kw,
        "q_shunt_kvar": -rng.random() * bus.q_load_kvar,
        "p_no_load_kw": 0.02 * bus.p_load_kw,
    },
    "limits": lambda bus, rng: rng.choice(
        [{}, {}, {"v_min_pu": rng.uniform(0.96, 1.0)}, {"v_max_pu": rng.uniform(1.0, 1.04)}]
    ),
}


def odd_tree(bus_count, seed, *oddities):
    return with_oddities(random_tree(bus_count, seed), random.Random(seed), *oddities)


def with_oddities(feeder, rng, *oddities):
    for oddity in oddities:
        feeder = feeder.with_buses(
            replace(bus, **ODDITIES[oddity](bus, rng)) if bus.parent else bus
            for bus in feeder.buses
        )
    return feeder


def one_sided(feeder, seed):
    """Reactive limits of every kind: uneven, to one side of zero, one point, and too wide."""
    rng = random.Random(seed)
    ranges = [(-0.3, 0.8), (0.0, 2.0), (-0.6, -0.2), (0.1, 0.5), (0.3, 0.3), (0.0, 0.0), (-2, 2)]

    def limited(bus, headroom_kvar):
        low, high = rng.choice(ranges)
        return replace(bus, q_min_kvar=low * headroom_kvar, q_max_kvar=high * headroom_kvar)

    return feeder.with_buses(
        limited(bus, data.headroom_kvar) if data.headroom_kvar else bus
        for bus, data in zip(feeder.buses, feeder.local_data, strict=True)
    )


def check_setpoints(feeder, q_kvar, optimum, model="lindistflow", tol=1e-3, **options):
    given = Setpoints(tuple(q_kvar), tuple(options.pop("curtailed_kw", None) or ()))
    return BalancedCentral(feeder, model, **options).check(given, optimum, tol)
