"""The voltages and the setpoints at one moment."""

from collections.abc import Mapping, Sequence

from coordinator.report.page import Chart, Panel, Plotly, Table
from coordinator.report.views import style
from coordinator.report.views.sketch import FeederState, Sketch
from coordinator.report.views.style import axis, layout, level, plotted

MAX_DOTTED_BUSES = 120
MAX_BARS = 150
MAX_NAMED_BARS = 30
_HEADROOM = "#dfe5eb"


def voltage_chart(sketch: Sketch, state: FeederState) -> Panel:
    title, snapshots, algorithm = "Voltage profile", state.snapshots, state.algorithm
    voltages = {key: shot.v_pu for key, shot in snapshots.items() if shot.v_pu is not None}
    caption = f"Exact power flow{state.when}."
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


def setpoint_chart(sketch: Sketch, state: FeederState) -> Panel:
    title, snapshots, algorithm = "Setpoints and headroom", state.snapshots, state.algorithm
    if not sketch.inverter_ids:
        return Panel(title, "This feeder has no inverters.")
    setpoints = {key: snapshots[key].q_kvar for key in (algorithm, "central") if key in snapshots}
    if not setpoints:
        return Panel(title, "No setpoints have been chosen.")
    draw = _setpoint_bars if len(sketch.inverter_ids) <= MAX_BARS else _setpoint_shares
    traces, frame = draw(sketch, setpoints, algorithm, state.headroom_kvar)
    inverters = style.counted(len(sketch.inverter_ids), "inverter")
    caption = f"{inverters}{state.when}. Positive injects."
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
        xaxis |= {"tickvals": places, "ticktext": sketch.short_labels(ids)}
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


def setpoint_table(sketch: Sketch, state: FeederState) -> list[Panel]:
    own, best = state.own, state.snapshots.get("central")
    ids = sorted(sketch.inverter_ids)
    if not (own and ids):
        return []
    q_kvar, headroom_kvar = own.q_kvar, state.headroom_kvar
    shares = {i: 100 * abs(q_kvar[i]) / headroom_kvar[i] for i in ids if headroom_kvar[i]}
    # One count of decimals for the whole table, so that the points line up.
    decimals = 1 if max(headroom_kvar) >= 100 else 2 if max(headroom_kvar) >= 10 else 3

    def kvar(values: Sequence[float]) -> list[str]:
        return [f"{values[i]:z,.{decimals}f}".replace("-", "−") for i in ids]

    columns = {
        "bus": [sketch.buses[i].name for i in ids],
        "setpoint, kvar": kvar(q_kvar),
        "optimum, kvar": kvar(best.q_kvar) if best else [],
        "headroom, kvar": kvar(headroom_kvar),
        "used, %": [f"{shares[i]:.0f}" if i in shares else "–" for i in ids],
        "voltage, pu": [style.per_unit(own.v_pu[i]) for i in ids] if own.v_pu else [],
    }
    header = tuple(name for name, cells in columns.items() if cells)
    outside = set(sketch.outside_ids(own.v_pu)) if own.v_pu else set()
    table = Table(
        "Setpoints",
        f"Every inverter{state.when}. Click a heading to sort by it.",
        header=header,
        rows=list(zip(*(columns[name] for name in header), strict=True)),
        red_cells=[(row, header.index("voltage, pu")) for row, i in enumerate(ids) if i in outside],
        sortable=True,
        wide=True,
    )
    return [table]
