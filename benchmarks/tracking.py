"""A cloudy day of one-minute steps on case 7, with `sweep --model distflow` in `sim`."""

import time

import varmesh
from benchmarks.support import table


def measure(repeats: int) -> str:
    """Runs once whatever `repeats` is: the day is long, and all but its time is the same."""
    began_s = time.perf_counter()
    day = varmesh.track("case7", algorithm="sweep", model="distflow", engine="sim")
    wall_s = time.perf_counter() - began_s
    sweep, central = day.controllers["sweep"], day.controllers["central"]
    warm_trips = day.series.rounds[1:]
    figures = {
        "steps verified": f"{day.verified_steps:,} of {day.steps:,}",
        "time, with the other controllers and the check": f"{wall_s:.0f} s",
        "time of the agents alone": f"{day.seconds.solve:.0f} s",
        "energy lost, `sweep`": f"{sweep.loss_kwh:.4f} kWh",
        "energy lost, central optimum": f"{central.loss_kwh:.4f} kWh",
        "difference": f"{100 * (sweep.loss_kwh / central.loss_kwh - 1):.1e} %",
        "steps outside the limits, `sweep`": sweep.outside_steps,
        "steps outside the limits, no control": day.controllers["none"].outside_steps,
        "round trips of a warm step, median": f"{day.median_warm_rounds:g}",
        "round trips of a warm step, mean": f"{sum(warm_trips) / len(warm_trips):.1f}",
        "round trips of a warm step, most": max(warm_trips),
    }
    return table(("case 7, one day", ""), ((name, str(each)) for name, each in figures.items()))
