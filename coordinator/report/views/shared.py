"""What the pages of a run and of a tracked profile both have."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from coordinator.config.problem import Problem
from coordinator.report.page import Banner, Cells, Page, Panel, Table, Tile, Tone
from coordinator.report.style import amount, controller_name
from coordinator.report.views import inverters, voltages
from coordinator.report.views.network import header_line
from coordinator.report.views.sketch import FeederState, Sketch
from coordinator.report.views.tree_chart import tree_chart
from coordinator.results.result import FaultCounts
from coordinator.results.track import NONE
from protocol.control import Status
from scenarios.errors import counted
from scenarios.feeder import Feeder
from scenarios.records import OVERLOADED_PERCENT

MAX_NARROW_COLUMNS = 6
ENDINGS: dict[str, tuple[Tone, str]] = {
    Status.ROUND_LIMIT: ("bad", "Stopped at the round limit"),
    Status.INFEASIBLE: ("bad", "Infeasible"),
    Status.DIVERGED: ("bad", "Diverged"),
    Status.AGENT_LOST: ("bad", "An agent was lost"),
    Status.INTERRUPTED: ("warn", "Interrupted"),
}
_STATE_TONES: dict[str, Tone] = {
    "online": "good",
    "starting": "plain",
    "solving": "busy",
    "converged": "good",
    "agent_lost": "bad",
    "diverged": "bad",
    "infeasible": "bad",
}


def page(
    problem: Problem,
    verdict: Banner,
    tiles: list[Tile],
    panels: list[Panel],
    faults: FaultCounts,
    *more: str,
) -> Page:
    """`more` ends the subtitle."""
    feeder, settings = problem.feeder, problem.settings
    size, trees = counted(len(feeder), "bus"), len(feeder.substation_ids)
    size = size if trees == 1 else f"{size} in {trees:,} trees"
    parts = (size, settings.algorithm, settings.model, f"{settings.engine} engine", *more)
    return Page(
        feeder.name, " · ".join(parts), verdict, tiles, panels, header_line(problem, faults)
    )


def agent_cells(
    feeder: Feeder, states: Sequence[str], rounds: Sequence[int] | None = None
) -> Cells:
    tones = {state: _STATE_TONES.get(state, "warn") for state in states}
    words = {state: state.replace("_", " ") for state in tones}
    details = [f", round {number:,}" for number in rounds] if rounds else [""] * len(states)
    counts = Counter(states[i] for i in feeder.mesh.ids)
    return Cells(
        "Agents",
        "One square for each agent, in input order. Point at one for its name.",
        cells=[
            (tones[states[i]], f"bus {feeder.buses[i].name}: {words[states[i]]}{details[i]}")
            for i in feeder.mesh.ids
        ],
        legend=[(tones[s], f"{count:,} {words[s]}") for s, count in counts.most_common()],
        wide=True,
    )


def feeder_panels(sketch: Sketch, state: FeederState) -> list[Panel]:
    rows = inverters.inverter_rows(state)
    return [
        voltages.voltage_chart(sketch, state),
        inverters.setpoint_chart(sketch, state, rows),
        *voltages.phase_charts(sketch, state),
        *inverters.curtailment_chart(sketch, state, rows),
        tree_chart(sketch, state),
        *_overloaded_lines(sketch, state),
        *inverters.setpoint_table(sketch, state, rows),
    ]


def _overloaded_lines(sketch: Sketch, state: FeederState) -> list[Panel]:
    if not (ids := sketch.overloaded_ids(state.own)):
        return []
    percents = {key: s.loading_percent for key, s in state.snapshots.items() if s.loading_percent}
    ids.sort(key=lambda i: -(percents[state.algorithm][i] or 0.0))
    buses, columns = (
        sketch.feeder.buses,
        [[each[i] or 0.0 for each in percents.values()] for i in ids],
    )
    table = Table(
        "Overloaded lines",
        f"The current as a share of the rating, in %{state.when}.",
        header=("from", "to", *map(controller_name, percents)),
        rows=[
            (buses[i].parent or "", buses[i].name, *(f"{percent:.1f}" for percent in row))
            for i, row in zip(ids, columns, strict=True)
        ],
        text_columns=2,
        red_cells=[
            (i, 2 + j)
            for i, row in enumerate(columns)
            for j, percent in enumerate(row)
            if percent > OVERLOADED_PERCENT
        ],
        sortable=True,
        wide=True,
    )
    return [table]


def settings_table(settings: Mapping[str, Any]) -> Table:
    rows: list[tuple[str, ...]] = [
        (key, str(value)) for key, value in settings.items() if value not in (None, (), {})
    ]
    return Table(
        "Settings", header=("setting", "value"), rows=rows, text_columns=2, folded=True, wide=True
    )


def comparison_table(
    title: str,
    caption: str,
    rows: Mapping[str, Mapping[str, str]],
    figures: Sequence[tuple[float | None, float]],
    unit: str,
    algorithm: str,
) -> Table:
    """Each controller's cells by their titles, then `figures`: its loading and curtailment."""
    columns = {"": list(map(controller_name, rows))}
    columns |= {name: [row[name] for row in rows.values()] for name in rows[NONE]}
    if any(percent is not None for percent, _ in figures):
        columns["highest loading, %"] = ["–" if x is None else f"{x:.1f}" for x, _ in figures]
    if any(curtailed for _, curtailed in figures):
        columns[f"curtailed, {unit}"] = [amount(round(each, 2)) for _, each in figures]
    cells, wide = list(zip(*columns.values(), strict=True)), len(columns) > MAX_NARROW_COLUMNS
    marked = list(rows).index(algorithm) if algorithm in rows else None
    return Table(title, caption, header=tuple(columns), rows=cells, marked_row=marked, wide=wide)


def checks(problem: Problem, **faults: str | None) -> tuple[tuple[Tone, str], ...]:
    """Whether the `optimum`, `limits` and `ratings` were met. A fault ends its own sentence."""
    settings, plant = problem.settings, problem.plant_settings
    optimum = "the linear optimum" if settings.model == "lindistflow" else "the exact optimum"
    if plant and plant.has_plant:  # the central optimum in the charts is then that of the plant
        optimum += " of the agents' model"
    if not settings.algorithm_class.holds_limits:
        optimum += " without limits"
    words = {
        "optimum": (f"Matches {optimum}", f"Not verified against {optimum}"),
        "limits": ("Holds the limits", "Breaks the limits"),
        "ratings": ("Holds the lines' ratings", "Overloads a line"),
    }
    return tuple(
        ("good", words[k][0]) if x is None else ("bad", words[k][1] + x) for k, x in faults.items()
    )
