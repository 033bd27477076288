"""What each algorithm sends before it has a verified answer. These counts never vary."""

import varmesh
from benchmarks.support import table

ALGORITHMS = ("admm", "admm-async", "admm-nov", "dual-ascent", "sweep")
MAX_ROUNDS = 20_000


def measure(repeats: int) -> str:
    rows = [_row(f"case{case}", algorithm) for case in range(1, 8) for algorithm in ALGORITHMS]
    return table(("", "rounds", "messages", "hops", "test's messages", "test's hops"), rows)


def _row(case: str, algorithm: str) -> list[str]:
    name = f"{case} `{algorithm}`"
    alone = {} if algorithm == "sweep" else {"polish_after": "never"}
    result = varmesh.run(case, algorithm=algorithm, engine="sim", max_rounds=MAX_ROUNDS, **alone)
    if not result.verified:
        return [name, f"over {MAX_ROUNDS:,}", *[""] * 4]
    method, test = result.cost.method, result.cost.stopping
    counts = result.rounds, method.messages, method.hops, test.messages, test.hops
    return [name, *(f"{count:,}" for count in counts)]
