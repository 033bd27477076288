"""What each algorithm sends before it has a verified answer. These counts never vary."""

import varmesh
from benchmarks.support import table

ALGORITHMS = ("admm", "admm-async", "admm-nov", "dual-ascent", "sweep")
DELAYS_MS = (1, 10, 100)
MAX_ROUNDS = 20_000


def measure(repeats: int) -> str:
    rows = [_row(f"case{case}", algorithm) for case in range(1, 8) for algorithm in ALGORITHMS]
    links = (f"{delay_ms} ms links, s" for delay_ms in DELAYS_MS)
    return table(("", "rounds", "messages", "MB", "hops", *links), rows)


def _row(case: str, algorithm: str) -> list[str]:
    name = f"{case} `{algorithm}`"
    options = {"algorithm": algorithm, "engine": "sim", "max_rounds": MAX_ROUNDS}
    if not varmesh.run(case, **options).verified:
        return [name, f"over {MAX_ROUNDS:,}", *[""] * (3 + len(DELAYS_MS))]
    # Only with a delay are there frames to count.
    result = varmesh.run(case, delay_ms=1, **options)
    counts = f"{result.rounds:,}", f"{result.messages:,}", f"{result.faults.bytes / 1e6:.2f}"
    seconds = (f"{result.hops * delay_ms / 1000:,.1f}" for delay_ms in DELAYS_MS)
    return [name, *counts, f"{result.hops:,}", *seconds]
