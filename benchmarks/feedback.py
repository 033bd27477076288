"""Voltage feedback on cases 6 and 7, whose real lines are 0 to 30 % longer than on record."""

from collections.abc import Sequence
from typing import Any

import varmesh
from benchmarks.support import table
from coordinator.results.track import TrackResult

CASES, SEEDS = ("case6", "case7"), range(5)
METHODS: dict[str, dict[str, Any]] = {
    "sweep": {"algorithm": "sweep"},
    "admm": {"algorithm": "admm", "polish_after": "never"},
}
STEADY_STEPS, SETTLED_FROM = 7, 5
NOISE_PU, NOISY_STEPS, NOISY_SEEDS = 0.001, 40, range(2)
NOON = "11:30-12:30"


def measure(repeats: int) -> str:
    """Nothing here is timed, so each runs once."""
    settling = [settling_row(case, method) for method in METHODS for case in CASES]
    header = "steady load", "first step, pu", "from the sixth, pu", "extra loss", "no feedback, pu"
    noisy = "with noise", "steps within 0.001 pu", "furthest out, pu", "extra loss"
    tables = table(header, settling), table(noisy, map(noise_row, CASES)), noon_table()
    return "\n\n".join(tables)


def settling_row(case: str, method: str, seeds: Sequence[int] = SEEDS) -> list[str]:
    """The worst draw in each column, and without feedback the best."""
    days = [_steady(case, STEADY_STEPS, seed, feedback=True, **METHODS[method]) for seed in seeds]
    # Feed-forward setpoints are the model's optimum, whichever method finds it.
    plain = [_steady(case, 1, seed, algorithm="sweep") for seed in seeds]
    return [
        f"{case}, `{method}`",
        f"{max(abs(_errors_pu(day)[0]) for day in days):.4f}",
        f"{max(abs(error) for day in days for error in _errors_pu(day)[SETTLED_FROM:]):.1e}",
        f"{max(_extra_loss(day, SETTLED_FROM) for day in days):.2%}",
        f"{min(_errors_pu(day)[0] for day in plain):.4f}",
    ]


def noise_row(case: str) -> list[str]:
    options: dict[str, Any] = {"algorithm": "sweep", "feedback": True, "noise": NOISE_PU}
    days = [_steady(case, NOISY_STEPS, seed, **options) for seed in NOISY_SEEDS]
    errors_pu = [error for day in days for error in _errors_pu(day)]
    return [
        case,
        f"{sum(error <= NOISE_PU for error in errors_pu)} of {len(errors_pu)}",
        f"{max(0.0, *errors_pu):.4f}",
        f"{max(_extra_loss(day, 0) for day in days):.2%}",
    ]


def noon_table() -> str:
    plain, fed_back = (
        _track("case7", None, hours=NOON, algorithm="sweep", model="distflow", feedback=feedback)
        for feedback in (False, True)
    )
    controllers = {
        "no control": plain.controllers["none"],
        "Volt-VAr": plain.controllers["volt-var"],
        "feed-forward": plain.controllers["sweep"],
        "feedback": fed_back.controllers["sweep"],
        "the plant's optimum": plain.controllers["central"],
    }
    rows = (
        (name, f"{each.loss_kwh:.3f}", f"{each.outside_s / 60:g}", f"{each.worst_excess_pu:.4f}")
        for name, each in controllers.items()
    )
    return table(("cloudy noon", "lost kWh", "minutes outside", "by up to, pu"), rows)


def _track(case: str, profile: Any, **options: Any) -> TrackResult:
    day = varmesh.track(case, profile, engine="sim", model_error=0.3, **options)
    if not day.verified:
        raise RuntimeError(f"{case} with {options}: {day.message}")
    return day


def _steady(case: str, steps: int, seed: int, **options: Any) -> TrackResult:
    profile = [{"time": 60 * step, "load": 1, "pv": 1} for step in range(steps)]
    return _track(case, profile, seed=seed, **options)


def _errors_pu(day: TrackResult) -> list[float]:
    return [error for error in day.series.limit_error_pu if error is not None]


def _extra_loss(day: TrackResult, first_step: int) -> float:
    own, best = (day.controllers[name].series.loss_kw for name in (day.algorithm, "central"))
    return sum(filter(None, own[first_step:])) / sum(filter(None, best[first_step:])) - 1.0
