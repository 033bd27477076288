"""How tracking degrades with link delay: a quarter of an hour of passing clouds on case 7."""

import varmesh
from benchmarks.support import table

ALGORITHMS = ("sweep", "admm")
DELAYS_MS = (1, 10, 30, 100)
HOURS = "11:45-12:00"


def measure(repeats: int) -> str:
    """Virtual time never varies, so each runs once."""
    rows = [_row(algorithm, delay_ms) for algorithm in ALGORITHMS for delay_ms in DELAYS_MS]
    rows += [_row(algorithm, DELAYS_MS[-1], "volt-var") for algorithm in ALGORITHMS]
    header = (
        "link delay",
        "late steps",
        "longest step, s",
        "lost kWh",
        "optimum, kWh",
        "highest pu",
        "Volt-VAr's, pu",
    )
    return table(header, rows)


def _row(algorithm: str, delay_ms: int, fallback: str | None = None) -> list[str]:
    track = varmesh.track(
        "case7",
        algorithm=algorithm,
        engine="sim",
        hours=HOURS,
        delay_ms=delay_ms,
        fallback=fallback,
    )
    own, central = track.controllers[algorithm], track.controllers["central"]
    return [
        f"`{algorithm}`, {delay_ms} ms" + ", with the fallback" * bool(fallback),
        f"{track.late_steps} of {track.steps}",
        f"{max(track.series.decision_s):.1f}",
        f"{own.loss_kwh:.3f}",
        f"{central.loss_kwh:.3f}",
        f"{own.v_max_pu:.4f}",
        f"{track.controllers['volt-var'].v_max_pu:.4f}",
    ]
