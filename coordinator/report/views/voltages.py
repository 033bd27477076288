"""The voltages along the feeder, at one moment."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import cycle

from coordinator.report import style
from coordinator.report.page import Chart, Panel, Plotly
from coordinator.report.style import axis, layout, level, plotted
from coordinator.report.views.sketch import FeederState, Sketch
from scenarios.records import NodeVoltage

MAX_DOTTED_BUSES = 120
_PHASE_COLOURS = (style.SAND, style.TEAL, style.VIOLET)


def voltage_chart(sketch: Sketch, state: FeederState) -> Panel:
    title, snapshots, algorithm = "Voltage profile", state.snapshots, state.algorithm
    voltages = {key: shot.v_pu for key, shot in snapshots.items() if shot.v_pu is not None}
    caption = f"Exact power flow{state.when}."
    if any(flow.nodes for flow in state.flows.values()):
        caption += " Each bus shows the phase that is nearest to a limit."
    if collapsed := [style.controller_name(key) for key in snapshots if key not in voltages]:
        caption += f" The voltage collapses with: {', '.join(collapsed)}."
    if not voltages:
        return Panel(title, caption)
    few = len(sketch.buses) <= MAX_DOTTED_BUSES
    if not few:
        # The agents go on top: among many lines, the optimum's dots would only darken theirs.
        voltages = dict(sorted(voltages.items(), key=lambda item: item[0] == algorithm))
    traces = [
        along_feeder(
            sketch,
            style.controller_name(key),
            style.positive(v_pu),
            style.controller_line(key, algorithm, 1.4 if few else 1.0),
        )
        | ({"mode": "lines+markers", "marker": {"size": 5}} if few and key == algorithm else {})
        for key, v_pu in voltages.items()
    ]
    if outside := sketch.outside_ids(voltages.get(algorithm)):
        traces.append(
            {
                "name": "outside its limits",
                "x": [sketch.x[i] for i in outside],
                "y": plotted(voltages[algorithm][i] for i in outside),
                "mode": "markers",
                "marker": {"color": style.LIMIT, "size": 6 if few else 3.5},
                "hoverinfo": "skip",
            }
        )
    return voltage_panel(sketch, title, caption, traces)


def limit_levels(sketch: Sketch) -> list[Plotly]:
    return [
        level(v_pu, style.LIMIT, f" limit {v_pu:g}", text_below=is_upper)
        for v_pu, is_upper in zip(sketch.limits_pu or (), (False, True), strict=False)
    ]


def _own_limits(sketch: Sketch) -> Plotly:
    buses = [sketch.buses[i] for i in sketch.fed_ids]
    return {
        "name": "each bus's limits",
        "x": [sketch.x[i] for i in sketch.fed_ids] * 2,
        "y": [bus.v_min_pu for bus in buses] + [bus.v_max_pu for bus in buses],
        "text": [sketch.labels[i] for i in sketch.fed_ids] * 2,
        "mode": "markers",
        "marker": {"symbol": "line-ew-open", "color": style.LIMIT, "size": 8},
        "hovertemplate": "bus %{text}<br>limit %{y} pu<extra></extra>",
    }


def phase_charts(sketch: Sketch, state: FeederState) -> list[Panel]:
    if not ((flow := state.flows.get(state.shown)) and flow.nodes):
        return []
    by_phase: defaultdict[int, list[NodeVoltage | None]] = defaultdict(
        lambda: [None] * len(sketch.buses)
    )
    for node in flow.held_nodes:
        by_phase[node.phase][sketch.feeder.ids[node.bus]] = node
    traces = [
        along_feeder(
            sketch,
            f"phase {phase}",
            [node.held_pu if node else None for node in nodes],
            {"color": colour, "width": 1.3},
        )
        | {
            "mode": "lines+markers",
            "marker": {"size": 5 if len(sketch.buses) <= MAX_DOTTED_BUSES else 2.5},
            "text": sketch.along_lines([node and style.label(node.label) for node in nodes]),
            "hovertemplate": "node %{text}<br>%{y:.4f} pu",
        }
        for (phase, nodes), colour in zip(sorted(by_phase.items()), cycle(_PHASE_COLOURS))
    ]
    caption = (
        f"With {style.controller_name(state.shown)}. To ground, or to the next phase where a bus "
        "has no ground."
    )
    return [voltage_panel(sketch, "Voltage by phase", caption, traces), *_unbalance(sketch, state)]


def _unbalance(sketch: Sketch, state: FeederState) -> list[Panel]:
    traces = [
        along_feeder(
            sketch,
            style.controller_name(key),
            flow.unbalance_percent.tolist(),
            style.controller_line(key, state.algorithm),
        )
        | {"hovertemplate": "bus %{text}<br>%{y:.3f} %"}
        for key, flow in state.flows.items()
        if flow.worst_unbalance
    ]
    caption = "Negative over positive sequence, at buses with three phases. It is not controlled."
    frame = layout(sketch.distance_axis, axis("unbalance, %", rangemode="tozero"))
    return [Chart("Unbalance", caption, traces=traces, layout=frame)] if traces else []


def along_feeder(sketch: Sketch, name: str, values: Iterable[float | None], line: Plotly) -> Plotly:
    """A value of each bus against its distance, drawn along the feeder's lines."""
    return {
        "name": name,
        "x": sketch.along_lines(sketch.x),
        "y": sketch.along_lines(plotted(values)),
        "text": sketch.along_lines(sketch.labels),
        "mode": "lines",
        "line": line,
        "hovertemplate": "bus %{text}<br>%{y:.4f} pu",
    }


def voltage_panel(sketch: Sketch, title: str, caption: str, traces: list[Plotly]) -> Chart:
    shapes = limit_levels(sketch)
    frame = layout(sketch.distance_axis, axis("voltage, pu"), shapes=shapes)
    return Chart(
        title, caption, traces=traces if shapes else [_own_limits(sketch), *traces], layout=frame
    )
