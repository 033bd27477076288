"""The feeder at one moment: its voltages, its setpoints and its shape."""

from collections.abc import Mapping, Sequence

from coordinator.report.page import Chart, Panel, Plotly
from coordinator.report.views import style
from coordinator.report.views.sketch import Sketch
from coordinator.report.views.style import axis, layout, level, plotted
from coordinator.results.track import Snapshot

MAX_DOTTED_BUSES = 120
MAX_NAMED_BUSES = 60
MAX_BARS = 150
MAX_NAMED_BARS = 30
TREE_WIDTH_PX, TREE_HEIGHT_PX = 1150, 620
_HEADROOM = "#dfe5eb"


def voltage_chart(
    sketch: Sketch, snapshots: Mapping[str, Snapshot], algorithm: str, moment: str = ""
) -> Panel:
    """`snapshots` are by controller, and the agents' is the one under `algorithm`."""
    title = "Voltage profile"
    voltages = {key: shot.v_pu for key, shot in snapshots.items() if shot.v_pu is not None}
    caption = f"Exact power flow{moment}."
    if collapsed := [style.controller_name(key) for key in snapshots if key not in voltages]:
        caption += f" The voltage collapses with: {', '.join(collapsed)}."
    if not voltages:
        return Panel(title, caption)
    few = len(sketch.buses) <= MAX_DOTTED_BUSES
    if not few:
        # The agents go on top: among many lines, the optimum's dots would only darken theirs.
        voltages = dict(sorted(voltages.items(), key=lambda item: item[0] == algorithm))
    x, names = sketch.along_lines(sketch.x), sketch.along_lines(sketch.labels)
    traces: list[Plotly] = [
        {
            "name": style.controller_name(key),
            "x": x,
            "y": sketch.along_lines(plotted(v_pu)),
            "text": names,
            "mode": "lines+markers" if few and key == algorithm else "lines",
            "line": style.controller_line(key, algorithm, 1.4 if few else 1.0),
            "marker": {"size": 5},
            "hovertemplate": "bus %{text}<br>%{y:.4f} pu",
        }
        for key, v_pu in voltages.items()
    ]
    if outside := sketch.outside_ids(voltages[algorithm]) if algorithm in voltages else []:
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
    shapes = limit_levels(sketch)
    return Chart(
        title,
        caption,
        traces=traces if shapes else [_own_limits(sketch), *traces],
        layout=layout(sketch.distance_axis, axis("voltage, pu"), shapes=shapes),
    )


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


def setpoint_chart(
    sketch: Sketch,
    snapshots: Mapping[str, Snapshot],
    algorithm: str,
    headroom_kvar: Sequence[float],
    moment: str = "",
) -> Panel:
    title = "Setpoints and headroom"
    if not sketch.inverter_ids:
        return Panel(title, "This feeder has no inverters.")
    setpoints = {key: snapshots[key].q_kvar for key in (algorithm, "central") if key in snapshots}
    if not setpoints:
        return Panel(title, "No setpoints have been chosen.")
    draw = _setpoint_bars if len(sketch.inverter_ids) <= MAX_BARS else _setpoint_shares
    traces, frame = draw(sketch, setpoints, algorithm, headroom_kvar)
    caption = f"{style.counted(len(sketch.inverter_ids), 'inverter')}{moment}. Positive injects."
    return Chart(title, caption, traces=traces, layout=frame)


def _setpoint_bars(
    sketch: Sketch,
    setpoints: Mapping[str, Sequence[float]],
    algorithm: str,
    headroom_kvar: Sequence[float],
) -> tuple[list[Plotly], Plotly]:
    ids = sketch.inverter_ids
    named = len(ids) <= MAX_NAMED_BARS
    places = list(range(1, len(ids) + 1))
    common = {"x": places, "hovertext": [sketch.labels[i] for i in ids]}
    room = {
        "type": "bar",
        "name": "headroom",
        "y": plotted(2 * headroom_kvar[i] for i in ids),
        "base": plotted(-headroom_kvar[i] for i in ids),
        "customdata": plotted(headroom_kvar[i] for i in ids),
        "marker": {"color": _HEADROOM},
        "hovertemplate": "bus %{hovertext}<br>±%{customdata:.4~r} kvar",
    }
    bar = {"type": "bar", "marker": {"color": style.AGENTS}, "width": 0.5 if named else 0.8}
    tick = {"mode": "markers", "marker": {"color": style.INK, "size": 7 if named else 3.5}}
    traces = [common | room] + [
        {
            **common,
            **(bar if key == algorithm else tick),
            "name": style.controller_name(key),
            "y": plotted(q_kvar[i] for i in ids),
            "hovertemplate": "bus %{hovertext}<br>%{y:.4~r} kvar",
        }
        for key, q_kvar in setpoints.items()
    ]
    xaxis = axis("inverters, the nearest first", showgrid=False)
    if named:
        xaxis |= {"tickvals": places, "ticktext": _short_names(sketch, ids)}
    return traces, layout(xaxis, axis("reactive power, kvar"), barmode="overlay")


def _setpoint_shares(
    sketch: Sketch,
    setpoints: Mapping[str, Sequence[float]],
    algorithm: str,
    headroom_kvar: Sequence[float],
) -> tuple[list[Plotly], Plotly]:
    """Thousands of bars of mixed sizes would be a blur."""
    ids = [i for i in sketch.inverter_ids if headroom_kvar[i]]
    dot, halo = {"color": style.AGENTS, "size": 3.5}, {"color": "#c3ccd5", "size": 7}
    traces = [
        {
            "name": style.controller_name(key),
            "x": [sketch.x[i] for i in ids],
            "y": plotted(100 * q_kvar[i] / headroom_kvar[i] for i in ids),
            "text": [sketch.labels[i] for i in ids],
            "customdata": plotted(q_kvar[i] for i in ids),
            "mode": "markers",
            "marker": dot if key == algorithm else halo,
            "hovertemplate": "bus %{text}<br>%{customdata:.4~r} kvar, %{y:.1f} %",
        }
        for key, q_kvar in reversed(list(setpoints.items()))
    ]
    shapes = [level(share, style.GREY) for share in (-100, 100)]
    yaxis = axis("share of the headroom, %", range=[-112, 112])
    return traces, layout(sketch.distance_axis, yaxis, shapes=shapes)


def tree_chart(
    sketch: Sketch, snapshot: Snapshot | None, caption: str, lost_bus: str | None = None
) -> Chart:
    tree, v_pu = sketch.tree, snapshot.v_pu if snapshot else None
    named = len(sketch.buses) <= MAX_NAMED_BUSES
    height_px = min(TREE_HEIGHT_PX, max(170, 90 + (40 if named else 16) * tree.rows))
    pitch_px = min(TREE_WIDTH_PX / tree.columns, (height_px - 60) / tree.rows)
    size_px = round(min(13.0, max(3.5, 0.75 * pitch_px)), 1)
    pen = [point for wire in tree.wires for point in (*wire, (None, None))]
    wires = {
        "x": [x for x, _ in pen],
        "y": [y for _, y in pen],
        "mode": "lines",
        "line": {"color": style.GREY, "width": 1.5 if size_px > 6 else 0.7},
        "hoverinfo": "skip",
        "showlegend": False,
    }

    def marks(name: str, ids: Sequence[int], **marker: object) -> Plotly:
        return {
            "name": name,
            "x": [tree.points[i][0] for i in ids],
            "y": [tree.points[i][1] for i in ids],
            "hovertext": [_describe_bus(sketch, i, snapshot) for i in ids],
            "hoverinfo": "text",
            "showlegend": False,
            "mode": "markers+text" if named else "markers",
            "text": _short_names(sketch, ids) if named and "line" not in marker else None,
            "textposition": "top right",
            "marker": {"size": size_px, **marker},
        }

    def by_voltage(ids: Sequence[int]) -> Plotly:
        if v_pu is None:
            return {"color": style.GREY}
        return {"color": plotted(v_pu[i] for i in ids), "coloraxis": "coloraxis"}

    plain = [i for i in sketch.fed_ids if not sketch.buses[i].rating_kva]
    inverters = sketch.inverter_ids
    outside = sketch.outside_ids(v_pu) if v_pu else []
    lost = [] if lost_bus is None else [sketch.feeder.ids[lost_bus]]
    no_edge, alarm = {"width": 0}, {"width": 2.5, "color": style.LIMIT}
    layers = [
        marks("outside its limits", outside, color="#f08c8c", size=1.9 * size_px, line=no_edge),
        marks("bus", plain, **by_voltage(plain)),
        marks("inverter", inverters, symbol="diamond", **by_voltage(inverters)),
        marks(
            "substation", sketch.feeder.substation_ids, symbol="square", color=style.INK, size=13
        ),
        marks("lost agent", lost, symbol="x-thin", size=16, line=alarm),
    ]
    frame = layout(
        {"visible": False},
        {"visible": False, "range": [tree.rows - 0.5 + tree.rows / 40, -0.8 - tree.rows / 40]},
        height=height_px,
        coloraxis={"colorscale": "Viridis", "colorbar": {"title": {"text": "pu"}, "thickness": 10}},
    )
    frame["legend"] |= {"itemclick": False, "itemdoubleclick": False}
    layers = [layer for layer in layers if layer["x"]]
    traces = [wires, *layers, *map(_legend_entry, layers)]
    return Chart("Feeder", caption, traces=traces, layout=frame, wide=True)


def _legend_entry(layer: Plotly) -> Plotly:
    """A layer's symbol alone, as Plotly cannot draw one that is coloured by voltage."""
    marker = layer["marker"] | {"size": 10}
    if marker.pop("coloraxis", None):
        marker["color"] = style.GREY
    return {"name": layer["name"], "x": [None], "y": [None], "mode": "markers", "marker": marker}


def _describe_bus(sketch: Sketch, bus_id: int, snapshot: Snapshot | None) -> str:
    text = f"bus {sketch.labels[bus_id]}<br>{sketch.buses[bus_id].v_nom_kv:g} kV"
    if snapshot and snapshot.v_pu:
        text += f", {snapshot.v_pu[bus_id]:.4f} pu"
    if snapshot and sketch.buses[bus_id].rating_kva:
        text += f"<br>{style.amount(snapshot.q_kvar[bus_id], 'kvar')}"
    return text


def _short_names(sketch: Sketch, ids: Sequence[int]) -> list[str]:
    return [style.label(sketch.buses[i].name, max_chars=12) for i in ids]
