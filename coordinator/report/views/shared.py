"""What the pages of a run and of a tracked profile both have."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from coordinator.config.problem import Problem
from coordinator.config.settings import Settings
from coordinator.report.page import Banner, Cells, Page, Panel, Table, Tile, Tone
from coordinator.report.views.feeder_charts import setpoint_chart, setpoint_table, voltage_chart
from coordinator.report.views.network import header_line
from coordinator.report.views.sketch import FeederState, Sketch
from coordinator.report.views.style import amount, change_from, counted
from coordinator.report.views.tree_chart import tree_chart
from coordinator.results.result import FaultCounts
from protocol.control import Status
from scenarios.feeder import Feeder

ENDINGS: dict[str, tuple[Tone, str]] = {
    Status.ROUND_LIMIT: ("bad", "Stopped at the round limit"),
    Status.INFEASIBLE: ("bad", "Infeasible"),
    Status.DIVERGED: ("bad", "Diverged"),
    Status.AGENT_LOST: ("bad", "An agent was lost"),
    Status.INTERRUPTED: ("warn", "Interrupted"),
}
_STATE_TONES: dict[str, Tone] = {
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
    size, trees = counted(len(feeder), "bus", "buses"), len(feeder.substation_ids)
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
    return Cells(
        "Agents",
        "One square for each bus, in input order. Point at one for its name.",
        cells=[
            (tones[state], f"bus {bus.name}: {words[state]}{detail}")
            for bus, state, detail in zip(feeder.buses, states, details, strict=True)
        ],
        legend=[(tones[s], f"{count:,} {words[s]}") for s, count in Counter(states).most_common()],
        wide=True,
    )


def feeder_panels(sketch: Sketch, state: FeederState) -> list[Panel]:
    return [
        voltage_chart(sketch, state),
        setpoint_chart(sketch, state),
        tree_chart(sketch, state),
        *setpoint_table(sketch, state),
    ]


def settings_table(settings: Mapping[str, Any]) -> Table:
    rows: list[tuple[str, ...]] = [
        (key, str(value)) for key, value in settings.items() if value not in (None, (), {})
    ]
    return Table(
        "Settings", header=("setting", "value"), rows=rows, text_columns=2, folded=True, wide=True
    )


def grid_tiles(
    sketch: Sketch,
    v_pu: Sequence[float] | None,
    loss_kw: float | None,
    uncontrolled_kw: float | None,
) -> list[Tile]:
    if v_pu is None:
        return [Tile("Voltage", "collapse", "the power flow has no solution", "bad")]
    change = f"{change_from(loss_kw, uncontrolled_kw)} against no control"
    tiles = [Tile("Loss", amount(loss_kw, "kW"), change if uncontrolled_kw else "")]
    for title, pick, outside, side in (
        ("Lowest voltage", min, sketch.below_ids(v_pu), "below"),
        ("Highest voltage", max, sketch.above_ids(v_pu), "above"),
    ):
        bus_id = pick(range(len(v_pu)), key=v_pu.__getitem__)
        detail = f"at bus {sketch.buses[bus_id].name}"
        if outside:
            detail += f"; {len(outside):,} {side} the limit"
        tiles.append(Tile(title, f"{v_pu[bus_id]:.4f} pu", detail, "bad" if outside else "good"))
    return tiles


def optimum_check(settings: Settings, met: bool, extent: str = "") -> tuple[Tone, str]:
    """The agents against the central solve, which knows only the run's own model."""
    optimum = "the linear optimum" if settings.model == "lindistflow" else "the exact optimum"
    if not settings.algorithm_class.holds_limits:
        optimum += " without limits"
    return (
        ("good", f"Matches {optimum}")
        if met
        else ("bad", f"Not verified against {optimum}{extent}")
    )


def limits_check(held: bool, extent: str = "") -> tuple[Tone, str]:
    """The exact power flow against the limits, whatever the model was."""
    if held:
        return "good", "Holds the limits on the real grid"
    return "bad", f"Breaks the limits on the real grid{extent}"
