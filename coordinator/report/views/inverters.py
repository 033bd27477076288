"""The inverters at one moment: their setpoints, their room, and what they give up."""

from collections.abc import Iterable
from typing import NamedTuple

from coordinator.report import style
from coordinator.report.page import Chart, Panel, Plotly, Table
from coordinator.report.style import axis, label, layout, level, plotted
from coordinator.report.views.sketch import FeederState, Sketch
from coordinator.results.track import CENTRAL
from protocol.sums import total
from scenarios.errors import counted

MAX_BARS = 150
MAX_NAMED_BARS = 30
_HEADROOM = "#dfe5eb"


class InverterRow(NamedTuple):
    name: str
    bus_id: int
    q_kvar: float
    best_kvar: float | None
    # Its range beside the real power that it gives.
    low_kvar: float
    high_kvar: float
    p_kw: float
    curtailed_kw: float

    def share_percent(self, q_kvar: float) -> float | None:
        """Of the room on that side, with the setpoint's sign."""
        room_kvar = self.high_kvar if q_kvar >= 0 else -self.low_kvar
        return 100 * q_kvar / room_kvar if room_kvar > 0 else None


def inverter_rows(state: FeederState) -> list[InverterRow]:
    """In input order; none before the agents have setpoints."""
    if not (own := state.states.get(state.algorithm)):
        return []
    best, rows = state.states.get(CENTRAL), []
    for i, (control, (kw, q_kvar)) in enumerate(
        zip(own.feeder.settable, own.setpoints.shares, strict=True)
    ):
        if control.data.rating_kva:
            now, optimum = control.data.curtailed_by(kw), best.setpoints.q_kvar[i] if best else None
            values = q_kvar, optimum, *now.q_range_kvar, now.p_pv_kw, kw
            rows.append(InverterRow(control.name, control.bus_id, *values))
    return rows


def setpoint_chart(sketch: Sketch, state: FeederState, rows: list[InverterRow]) -> Panel:
    title = "Setpoints and headroom"
    if not sketch.inverter_ids:
        return Panel(title, "This feeder has no inverters.")
    if not rows:
        return Panel(title, "No setpoints have been chosen.")
    rows = sorted(rows, key=lambda row: sketch.distances_ohm[row.bus_id])
    setpoints = {state.algorithm: [row.q_kvar for row in rows]}
    if CENTRAL in state.snapshots:
        setpoints[CENTRAL] = [row.best_kvar or 0.0 for row in rows]
    draw = _setpoint_bars if len(rows) <= MAX_BARS else _setpoint_shares
    traces, frame = draw(sketch, rows, setpoints)
    caption = f"{counted(len(rows), 'inverter')}{state.when}. Positive injects."
    return Chart(title, caption, traces=traces, layout=frame)


def _setpoint_bars(
    sketch: Sketch, rows: list[InverterRow], setpoints: dict[str, list[float]]
) -> tuple[list[Plotly], Plotly]:
    named, who = len(rows) <= MAX_NAMED_BARS, f"{sketch.feeder.control_noun} %{{hovertext}}<br>"
    common, xaxis = _places(rows, "inverters, the nearest first")
    room = {
        "type": "bar",
        "name": "headroom",
        "y": plotted(row.high_kvar - row.low_kvar for row in rows),
        "base": plotted(row.low_kvar for row in rows),
        "customdata": [plotted((row.low_kvar, row.high_kvar)) for row in rows],
        "marker": {"color": _HEADROOM},
        "hovertemplate": who + "%{customdata[0]:.4~r} to %{customdata[1]:.4~r} kvar",
    }
    bar = {"type": "bar", "marker": {"color": style.AGENTS}, "width": 0.5 if named else 0.8}
    tick = {"mode": "markers", "marker": {"color": style.INK, "size": 7 if named else 3.5}}
    traces = [common | room] + [
        {
            **common,
            **(tick if key == CENTRAL else bar),
            "name": style.controller_name(key),
            "y": plotted(q_kvar),
            "hovertemplate": who + "%{y:.4~r} kvar",
        }
        for key, q_kvar in setpoints.items()
    ]
    return traces, layout(xaxis, axis("reactive power, kvar"), barmode="overlay")


def _setpoint_shares(
    sketch: Sketch, rows: list[InverterRow], setpoints: dict[str, list[float]]
) -> tuple[list[Plotly], Plotly]:
    """Thousands of bars of mixed sizes would be a blur."""
    dot, halo = {"color": style.AGENTS, "size": 3.5}, {"color": "#c3ccd5", "size": 7}
    traces = [
        {
            "name": style.controller_name(key),
            "x": [sketch.x[row.bus_id] for row in rows],
            "y": plotted(map(InverterRow.share_percent, rows, q_kvar)),
            "text": [label(row.name) for row in rows],
            "customdata": plotted(q_kvar),
            "mode": "markers",
            "marker": halo if key == CENTRAL else dot,
            "hovertemplate": sketch.feeder.control_noun
            + " %{text}<br>%{customdata:.4~r} kvar, %{y:.1f} %",
        }
        for key, q_kvar in reversed(setpoints.items())
    ]
    shapes = [level(share, style.GREY) for share in (-100, 100)]
    yaxis = axis("share of the headroom, %", range=[-112, 112])
    return traces, layout(sketch.distance_axis, yaxis, shapes=shapes)


def curtailment_chart(sketch: Sketch, state: FeederState, rows: list[InverterRow]) -> list[Panel]:
    curtailed = [row for row in rows if row.curtailed_kw > style.MIN_CURTAILED_KW]
    if not curtailed:
        return []
    shown = sorted(curtailed, key=lambda row: -row.curtailed_kw)[:MAX_BARS]
    common, xaxis = _places(shown, "inverters, the most curtailed first")
    bars = {"curtailed": ([row.curtailed_kw for row in shown], style.SAND)}
    bars["delivered"] = ([row.p_kw for row in shown], _HEADROOM)
    traces = [
        {
            **common,
            "type": "bar",
            "name": name,
            "y": plotted(kw),
            "marker": {"color": colour},
            "hovertemplate": sketch.feeder.control_noun + " %{hovertext}<br>%{y:.4~r} kW",
        }
        for name, (kw, colour) in bars.items()
    ]
    amount = style.amount(total(row.curtailed_kw for row in rows), "kW")
    caption = f"{amount} at {len(curtailed):,} of {counted(len(rows), 'inverter')}{state.when}."
    if len(shown) < len(curtailed):
        caption += f" These are the first {len(shown)}; the table of setpoints has all."
    frame = layout(xaxis, axis("real power, kW"), barmode="stack")
    return [Chart("Curtailment", caption, traces=traces, layout=frame)]


def setpoint_table(sketch: Sketch, state: FeederState, rows: list[InverterRow]) -> list[Panel]:
    if not (state.own and rows):
        return []
    # One count of decimals for the whole table, so that the points line up.
    largest = max(max(row.high_kvar, -row.low_kvar, row.p_kw) for row in rows)
    decimals = 1 if largest >= 100 else 2 if largest >= 10 else 3

    def fixed(values: Iterable[float | None], decimals: int = decimals) -> list[str]:
        return ["–" if x is None else f"{x:z,.{decimals}f}".replace("-", "−") for x in values]

    v_pu, noun = state.own.v_pu, sketch.feeder.control_noun
    columns = {noun: [row.name for row in rows]}
    columns["bus"] = [sketch.buses[row.bus_id].name for row in rows]
    columns["setpoint, kvar"] = fixed(row.q_kvar for row in rows)
    if CENTRAL in state.snapshots:
        columns["optimum, kvar"] = fixed(row.best_kvar for row in rows)
    if any(row.low_kvar != -row.high_kvar for row in rows):
        columns["lowest, kvar"] = fixed(row.low_kvar for row in rows)
        columns["highest, kvar"] = fixed(row.high_kvar for row in rows)
    else:
        columns["headroom, kvar"] = fixed(row.high_kvar for row in rows)
    shares = (row.share_percent(row.q_kvar) for row in rows)
    columns["used, %"] = fixed((share and abs(share) for share in shares), 0)
    if any(row.curtailed_kw > style.MIN_CURTAILED_KW for row in rows):
        columns["delivered, kW"] = fixed(row.p_kw for row in rows)
        columns["curtailed, kW"] = fixed(row.curtailed_kw for row in rows)
    if v_pu:
        columns["voltage, pu"] = [style.per_unit(v_pu[row.bus_id]) for row in rows]
    outside = set(sketch.outside_ids(v_pu))
    table = Table(
        "Setpoints",
        f"Every inverter{state.when}. Click a heading to sort by it.",
        header=tuple(columns),
        rows=list(zip(*columns.values(), strict=True)),
        text_columns=len({noun, "bus"}),
        red_cells=[(i, len(columns) - 1) for i, row in enumerate(rows) if row.bus_id in outside],
        sortable=True,
        wide=True,
    )
    return [table]


def _places(rows: list[InverterRow], title: str) -> tuple[Plotly, Plotly]:
    """What all bars of these inverters share, and their axis."""
    places = list(range(1, len(rows) + 1))
    xaxis = axis(title, showgrid=False)
    if len(rows) <= MAX_NAMED_BARS:
        xaxis |= {"tickvals": places, "ticktext": [label(row.name, max_chars=12) for row in rows]}
    return {"x": places, "hovertext": [label(row.name) for row in rows]}, xaxis
