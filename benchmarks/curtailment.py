"""Round trips of `sweep` from cold, with curtailment and ratings. These counts never vary."""

import random
from statistics import median

import varmesh
from benchmarks.sunny import sunny_tree
from benchmarks.support import table

# The price, and how many trees are solved at it.
GROUPS = ((1.0, 200), (10.0, 20))


def measure(repeats: int) -> str:
    rows = []
    for price, count in GROUPS:
        results = [solve(seed, price) for seed in range(count)]
        for name, some in ("without ratings", results[::2]), ("with ratings", results[1::2]):
            trips = [result.rounds for result in some]
            verified = f"{sum(result.verified for result in some)} of {len(some)}"
            rows.append(
                (f"price {price:g}, {name}", verified, f"{median(trips):g}", f"{max(trips)}")
            )
    return table(("", "verified", "median", "most"), rows)


def solve(seed: int, price: float) -> varmesh.Result:
    """A tree of 10 to 600 buses, evenly on a log scale. An odd seed gives it ratings."""
    bus_count = round(10 * 60 ** random.Random(seed).random())
    feeder = sunny_tree(bus_count, seed, rated=bool(seed % 2))
    options = {"curtail": True, "curtail_price": price, "hold_ratings": bool(seed % 2)}
    return varmesh.run(feeder, engine="sim", **options)
