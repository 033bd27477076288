"""The network as an experiment: the form that changes it, the changes, and one link's exchange."""

from collections.abc import Sequence

from coordinator.report import style
from coordinator.report.page import Chart, Controls, Panel, Plotly, Table
from coordinator.report.style import axis, label, layout
from coordinator.report.views.day_charts import MAX_MARKS
from coordinator.results.result import HistoryRow, LiveChange
from coordinator.runtime.changes import LiveChanges
from protocol.observer import DELIVERED, DISCARDED, DROPPED, RESENT, FrameEvent
from scenarios.feeder import Feeder

ROW_PX = 11
_COLOURS = {
    "message": style.AGENTS,
    "ack or probe": style.GREY,
    RESENT: style.SAND,
    DISCARDED: style.VIOLET,
    DROPPED: style.LIMIT,
}


def control_panels(changes: LiveChanges | None) -> list[Panel]:
    if not changes:
        return []
    buses, mesh = changes.feeder.buses, changes.feeder.mesh
    form = Controls(
        "Change the network",
        "A value replaces the one that the link had, and an empty one keeps it.",
        buses=[buses[i].name for i in mesh.ids],
        links=[(buses[a].name, buses[b].name) for a, b in mesh.links()],
        wide=True,
    )
    return [form, *changes_table(changes.made)]


def changes_table(changes: Sequence[LiveChange]) -> list[Panel]:
    rows: list[tuple[str, ...]] = [(each.text, f"{each.at_s:,.1f}") for each in changes]
    table = Table("Live changes", header=("change", "at, s"), rows=rows, wide=True)
    return [table] if rows else []


def changes_chart(history: Sequence[HistoryRow], changes: Sequence[LiveChange]) -> list[Panel]:
    """A run's rounds against time, which stand still while a link is cut."""
    if not changes:
        return []
    times_s, rounds = [0.0, *(x.seconds for x in history)], [0, *(x.round for x in history)]
    line = {"color": style.AGENTS, "shape": "hv"}
    trace = {
        "name": "rounds",
        "x": style.plotted(times_s),
        "y": rounds,
        "mode": "lines",
        "line": line,
    }
    shown = enumerate(changes[-MAX_MARKS:])
    bands = [style.band(x.at_s, x.at_s, x.text, number) for number, x in shown]
    xaxis = axis("time, s", range=[0, 1.1 * max(*times_s, changes[-1].at_s, 1e-3)])
    frame = layout(xaxis, axis("rounds", rangemode="tozero"), shapes=bands, height=260)
    return [Chart("Rounds over time", traces=[trace], layout=frame, wide=True)]


def exchange_chart(feeder: Feeder, events: Sequence[FrameEvent]) -> list[Panel]:
    """A sequence chart: each frame is an arrow from its sender, and time runs down."""
    flown = [
        x for x in events if x.event in (DELIVERED, DISCARDED, DROPPED) and x.sent_s is not None
    ]
    if not flown:
        return []
    left_id, right_id = flown[0].sender_id, flown[0].receiver_id
    resent = {(x.sender_id, x.sent_s, x.kind, x.round) for x in events if x.event == RESENT}
    is_timed = events[-1].time_s > events[0].time_s
    # Each moment gets a row, since frames come in bunches with long waits between.
    moments_s = sorted({s for x in flown for s in (x.sent_s or 0.0, x.time_s)})
    rows = {time_s: row for row, time_s in enumerate(moments_s)}
    traces: dict[str, Plotly] = {}
    for place, each in enumerate(flown):
        name = each.event
        if name == DELIVERED:
            name = "ack or probe" if each.round is None else "message"
            name = (
                RESENT if (each.sender_id, each.sent_s, each.kind, each.round) in resent else name
            )
        start = float(each.sender_id != left_id)
        end = 0.5 if name == DROPPED else 1.0 - start
        times = (rows[each.sent_s or 0.0], rows[each.time_s]) if is_timed else (place, place + 0.5)
        words = label(each.kind, 30) + ("" if each.round is None else f" {each.round}")
        trace = traces.setdefault(name, _arrows(name))
        trace["x"] += start, end, None
        trace["y"] += *style.plotted(times), None
        trace["text"] += "" if each.round is None else f" {words} ", "", ""
        trace["textposition"] += ["middle right" if start else "middle left"] * 3
        trace["hovertext"] += [
            f"{words}: {each.bytes} bytes, {each.event} {label(each.detail)}"
        ] * 3
        trace["marker"]["size"] += 0, 9, 0
    names = [f"bus {label(feeder.buses[i].name, 24)}" for i in (left_id, right_id)]
    xaxis = axis("", tickvals=[0, 1], ticktext=names, range=[-0.5, 1.5], gridcolor=style.FAINT)
    yaxis = axis("time in ms, not to scale" if is_timed else "frame", autorange="reversed")
    if is_timed:
        ticks = range(0, len(rows), 4)
        yaxis |= {
            "tickvals": list(ticks),
            "ticktext": [f"{1000 * moments_s[i]:.1f}" for i in ticks],
        }
    height_px = 80 + ROW_PX * max(len(flown), len(rows))
    frame = layout(xaxis, yaxis, height=max(style.CHART_HEIGHT_PX, height_px))
    caption = "The first frames of a traced link, each with its round. --trace-link chooses one."
    shown = [traces[name] for name in _COLOURS if name in traces]
    return [Chart("One link's exchange", caption, traces=shown, layout=frame, wide=True)]


def _arrows(name: str) -> Plotly:
    head = {"symbol": "x"} if name == DROPPED else {"symbol": "arrow", "angleref": "previous"}
    return {
        "name": name,
        **{key: [] for key in ("x", "y", "text", "textposition", "hovertext")},
        "mode": "lines+markers+text",
        "line": {"color": _COLOURS[name], "width": 1.2},
        "marker": {"size": [], "opacity": 1, "line": {"width": 0}, **head},
        "textfont": {"size": 10, "color": _COLOURS[name]},
        "hoverinfo": "text",
    }
