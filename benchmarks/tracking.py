"""A cloudy day of one-minute steps on case 7, with `sweep --model distflow` in `sim`.

python -m benchmarks.tracking
"""

import time

import varmesh


def measure(repeats: int) -> str:
    """Runs once whatever `repeats` is: the day is long, and all but its time is the same."""
    began_s, began_cpu_s = time.perf_counter(), time.process_time()
    day = varmesh.track("case7", algorithm="sweep", model="distflow", engine="sim")
    wall_s, cpu_s = time.perf_counter() - began_s, time.process_time() - began_cpu_s
    sweep, central = day.controllers["sweep"], day.controllers["central"]
    warm_trips = day.series.rounds[1:]
    figures = {
        "steps verified": f"{day.verified_steps:,} of {day.steps:,}",
        "time, with the other controllers and the check": f"{wall_s:.0f} s ({cpu_s:.0f} s of CPU)",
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
    rows = (f"| {name} | {figure} |" for name, figure in figures.items())
    return "\n".join(["| case 7, one day | |", "| --- | ---: |", *rows])


if __name__ == "__main__":
    print(measure(1))
