"""The drawing of the feeder, with its voltages and the faults on its links."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from coordinator.report import style
from coordinator.report.page import Chart, Plotly
from coordinator.report.style import label, layout
from coordinator.report.views.sketch import FeederState, Sketch
from coordinator.report.views.tree_layout import Point
from coordinator.results.result import LinkResult
from coordinator.results.track import Snapshot
from scenarios.errors import counted
from scenarios.tree import Vector

MAX_NAMED_BUSES = 60
OUTSIDE, SLIDER_PX = "#f08c8c", 90
TREE_WIDTH_PX, TREE_HEIGHT_PX = 1150, 620
# With less room for a column, neighbours' names run into each other.
COLUMN_PX, COLOUR_BAR_PX, MAX_MIN_WIDTH_PX = 26, 110, 900
# Up to this share of frames dropped, a line has this name, colour and multiple of its width.
_LOSS_BANDS = (
    (0.0, "resent only", style.SAND, 2.0),
    (0.05, "up to 5 % dropped", "#f0b4b4", 2.0),
    (0.25, "up to 25 % dropped", "#e07b7b", 3.0),
    (0.5, "up to 50 % dropped", style.LIMIT, 4.0),
    (1.0, "over 50 % dropped", "#6d1212", 5.0),
)


def tree_chart(sketch: Sketch, state: FeederState) -> Chart:
    controller = state.shown
    snapshot, lost_bus = state.snapshots.get(controller), state.lost_bus
    tree, v_pu = sketch.tree, snapshot.v_pu if snapshot else None
    named, size_px = _is_named(sketch), _mark_px(sketch)
    width_px = 1.5 if size_px > 6 else 0.7
    wires = _strokes(tree.wires, style.GREY, width_px) | {"showlegend": False}

    def marks(name: str, ids: Sequence[int], **marker: object) -> Plotly:
        return {
            "name": name,
            "x": [tree.points[i][0] for i in ids],
            "y": [tree.points[i][1] for i in ids],
            "hovertext": [_describe_bus(sketch, i, snapshot) for i in ids],
            "hoverinfo": "text",
            "showlegend": False,
            "mode": "markers+text" if named else "markers",
            "text": sketch.short_labels(ids) if named and "line" not in marker else None,
            "textposition": "top right",
            "marker": {"size": size_px, **marker},
        }

    def by_voltage(ids: Sequence[int]) -> Plotly:
        if v_pu is None:
            return {"color": style.GREY}
        return {"color": style.positive(v_pu[i] for i in ids), "coloraxis": "coloraxis"}

    plain = [i for i in sketch.fed_ids if not sketch.buses[i].rating_kva]
    inverters = sketch.inverter_ids
    outside = sketch.outside_ids(v_pu)
    curtailed_kw = (snapshot.curtailed_kw if snapshot else None) or ()
    curtailed = [i for i, kw in enumerate(curtailed_kw) if kw > style.MIN_CURTAILED_KW]
    ring = {"symbol": "diamond-open", "color": style.SAND, "size": 1.6 * size_px}
    lost = [] if lost_bus is None else [sketch.feeder.ids[lost_bus]]
    no_edge, alarm = {"width": 0}, {"width": 2.5, "color": style.LIMIT}
    layers = [
        marks("outside its limits", outside, color=OUTSIDE, size=1.9 * size_px, line=no_edge),
        marks("curtailed", curtailed, **ring, line={"width": width_px + 0.5}),
        marks("bus", plain, **by_voltage(plain)),
        marks("inverter", inverters, symbol="diamond", **by_voltage(inverters)),
        marks(
            "substation", sketch.feeder.substation_ids, symbol="square", color=style.INK, size=13
        ),
        marks("lost agent", lost, symbol="x-thin", size=16, line=alarm),
    ]
    frame = _frame(sketch)
    layers = [layer for layer in layers if layer["x"]]
    lossy = _lossy_lines(sketch, state.links, width_px)
    traces = [
        *_overloads(sketch, snapshot, width_px),
        wires,
        *lossy,
        *layers,
        *map(_legend_entry, layers),
    ]
    caption = f"Voltage with {style.controller_name(controller)}{state.when}." if v_pu else ""
    if lossy:
        caption += " A line's colour is that of its worse direction. Point at it for the counts."
    return _chart("Feeder", caption.strip(), sketch, traces, frame)


def day_map(sketch: Sketch, times: Sequence[str], voltages_pu: Mapping[int, Vector]) -> list[Chart]:
    """The feeder under the agents, with a slider over the steps that were kept."""
    if len(voltages_pu) < 2:
        return []
    points, size_px = sketch.tree.points, _mark_px(sketch)
    frames = {
        step: [round(v, 4) or None for v in each.tolist()] for step, each in voltages_pu.items()
    }
    outside = {step: sketch.outside_ids(each.tolist()) for step, each in voltages_pu.items()}
    known = [v for each in frames.values() for v in each if v]
    first = max(frames, key=lambda step: max(abs(v - 1.0) for v in frames[step] if v))
    x, y = ([point[axis] for point in points] for axis in (0, 1))

    symbols = ["diamond" if bus.rating_kva else "circle" for bus in sketch.buses]
    for bus_id in sketch.feeder.substation_ids:
        symbols[bus_id] = "square"
    sizes = {
        step: [1.9 * size_px * (i in ids) for i in range(len(x))]
        for step, own in outside.items()
        for ids in [{*own}]
    }
    spots = {"x": x, "y": y, "mode": "markers"}
    rings = {"name": "outside its limits", "hoverinfo": "skip", "showlegend": any(outside.values())}
    buses = {"name": "buses", "text": sketch.labels, "showlegend": False}
    buses["hovertemplate"] = "bus %{text}<br>%{marker.color:.4f} pu<extra></extra>"
    marker = {"size": size_px, "symbol": symbols, "color": frames[first], "coloraxis": "coloraxis"}
    traces = [
        _strokes(sketch.tree.wires, style.GREY, 1.0) | {"showlegend": False},
        spots | rings | {"marker": {"size": sizes[first], "color": OUTSIDE, "line": {"width": 0}}},
        spots | buses | {"marker": marker},
    ]
    steps = [
        {
            "label": label(times[step]),
            "method": "restyle",
            "args": [
                {"marker.color": [OUTSIDE, frames[step]], "marker.size": [sizes[step], size_px]},
                [1, 2],
            ],
        }
        for step in frames
    ]
    frame = _frame(sketch)
    frame["coloraxis"] |= {"cmin": min(known), "cmax": max(known)}
    slider = {"steps": steps, "active": list(frames).index(first), "ticklen": 0, "minorticklen": 0}
    frame |= {
        "sliders": [slider | {"pad": {"t": 6, "l": 20, "r": 20}}],
        "height": frame["height"] + SLIDER_PX,
    }
    caption = "The voltage under the agents. Drag the slider to change the time."
    return [_chart("Feeder over the day", caption, sketch, traces, frame)]


def _is_named(sketch: Sketch) -> bool:
    return len(sketch.buses) <= MAX_NAMED_BUSES


def _height_px(sketch: Sketch) -> int:
    row_px = 40 if _is_named(sketch) and not sketch.tree.is_map else 16
    return min(TREE_HEIGHT_PX, max(170, 90 + row_px * sketch.tree.rows))


def _mark_px(sketch: Sketch) -> float:
    pitch_px = min(
        TREE_WIDTH_PX / sketch.tree.columns, (_height_px(sketch) - 60) / sketch.tree.rows
    )
    return round(min(13.0, max(3.5, 0.75 * pitch_px)), 1)


def _frame(sketch: Sketch) -> Plotly:
    rows = sketch.tree.rows
    down: Plotly = {"range": [rows - 0.5 + rows / 40, -0.8 - rows / 40]}
    if sketch.tree.is_map:
        down = {"autorange": "reversed", "scaleanchor": "x"}
    colours = {"colorscale": "Viridis", "colorbar": {"title": {"text": "pu"}, "thickness": 10}}
    frame = layout(
        {"visible": False}, {"visible": False, **down}, height=_height_px(sketch), coloraxis=colours
    )
    frame["legend"] |= {"itemclick": False, "itemdoubleclick": False}
    return frame


def _chart(title: str, caption: str, sketch: Sketch, traces: list[Plotly], frame: Plotly) -> Chart:
    """A map shrinks with the screen. A drawing in columns scrolls instead."""
    least_px = min(COLOUR_BAR_PX + COLUMN_PX * sketch.tree.columns, MAX_MIN_WIDTH_PX)
    least_px = 0 if sketch.tree.is_map else least_px
    return Chart(title, caption, traces=traces, layout=frame, min_width_px=least_px, wide=True)


def _strokes(paths: Iterable[Sequence[Point]], colour: str, width_px: float) -> Plotly:
    pen = [point for path in paths for point in (*path, (None, None))]
    return {
        "x": [x for x, _ in pen],
        "y": [y for _, y in pen],
        "mode": "lines",
        "line": {"color": colour, "width": width_px},
        "hoverinfo": "skip",
    }


def _handles(sketch: Sketch, name: str, texts: Mapping[int, str]) -> Plotly:
    """A place to point at on the line to each of these buses."""
    ends = [sketch.tree.lines[bus_id][-2:] for bus_id in texts]
    return {
        "name": name,
        "x": [(start[0] + end[0]) / 2 for start, end in ends],
        "y": [(start[1] + end[1]) / 2 for start, end in ends],
        "hovertext": list(texts.values()),
        "hoverinfo": "text",
        "mode": "markers",
        "marker": {"color": style.LIMIT, "opacity": 0},
        "showlegend": False,
    }


def _overloads(sketch: Sketch, snapshot: Snapshot | None, width_px: float) -> list[Plotly]:
    """A glow, so that the colour of a line's faults can still lie on it."""
    if not (snapshot and (ids := sketch.overloaded_ids(snapshot))):
        return []
    glow = _strokes((sketch.tree.lines[i] for i in ids), "#ffb347", 8 * width_px)
    texts = {i: _describe_bus(sketch, i, snapshot) for i in ids}
    return [glow | {"name": "overloaded"}, _handles(sketch, "overloads", texts)]


def _lossy_lines(sketch: Sketch, links: Sequence[LinkResult], width_px: float) -> list[Plotly]:
    """The lines on which frames were dropped or resent, and a place to point at on each."""
    feeder, paths = sketch.feeder, sketch.tree.lines
    by_fed_id: defaultdict[int, list[LinkResult]] = defaultdict(list)
    for link in links:
        if link.dropped or link.retransmitted:
            sender_id, receiver_id = feeder.ids[link.sender], feeder.ids[link.receiver]
            upward = feeder.mesh.parent_ids[sender_id] == receiver_id
            by_fed_id[sender_id if upward else receiver_id].append(link)
    if not by_fed_id:
        return []
    banded: list[list[list[Point]]] = [[] for _ in _LOSS_BANDS]
    for bus_id, directions in by_fed_id.items():
        share = max(link.dropped / max(link.frames, link.dropped, 1) for link in directions)
        band = banded[bisect_left(_LOSS_BANDS, share, key=lambda band: band[0])]
        band += (paths[each] for each in feeder.mesh.spans[bus_id])
    traces = [
        _strokes(members, colour, factor * width_px) | {"name": name}
        for (_, name, colour, factor), members in zip(_LOSS_BANDS, banded, strict=True)
        if members
    ]
    texts = {i: "<br>".join(map(_describe_link, both)) for i, both in by_fed_id.items()}
    return [*traces, _handles(sketch, "links", texts)]


def _describe_link(link: LinkResult) -> str:
    return (
        f"{label(link.sender)} → {label(link.receiver)}: {link.dropped:,} dropped and "
        f"{link.retransmitted:,} resent of {counted(link.frames, 'frame')}"
    )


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
    if (
        snapshot
        and snapshot.curtailed_kw
        and snapshot.curtailed_kw[bus_id] > style.MIN_CURTAILED_KW
    ):
        text += f", {style.amount(snapshot.curtailed_kw[bus_id], 'kW')} curtailed"
    if snapshot and snapshot.loading_percent and (percent := snapshot.loading_percent[bus_id]):
        text += f"<br>its line is at {percent:.1f} % of its rating"
    return text
