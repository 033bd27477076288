"""The tiles that tell of the grid at one moment."""

from coordinator.report.page import Tile
from coordinator.report.style import MIN_CURTAILED_KW, amount, change_from
from coordinator.report.views.sketch import FeederState, Sketch
from coordinator.results.track import NONE
from scenarios.errors import counted
from scenarios.flow import Flow
from scenarios.records import OVERLOADED_PERCENT


def grid_tiles(sketch: Sketch, state: FeederState) -> list[Tile]:
    shown, uncontrolled_kw = state.states[state.shown], state.states[NONE].point.loss_kw
    snapshot, flow, point = shown.snapshot, shown.flow, shown.point
    if not (flow and snapshot.v_pu):
        return [Tile("Voltage", "collapse", "the power flow has no solution", "bad")]
    change = f"{change_from(point.loss_kw, uncontrolled_kw)} against no control"
    tiles = [Tile("Loss", amount(point.loss_kw, "kW"), change if uncontrolled_kw else "")]
    for title, index, outside, side in (
        ("Lowest voltage", int(flow.held_pu.argmin()), sketch.below_ids(snapshot.v_pu), "below"),
        ("Highest voltage", int(flow.held_pu.argmax()), sketch.above_ids(snapshot.v_pu), "above"),
    ):
        v_pu, detail = flow.held_pu[index], f"at {flow.held_label(index)}"
        detail += f"; {len(outside):,} {side} the limit" if outside else ""
        tiles.append(Tile(title, f"{v_pu:.4f} pu", detail, "bad" if outside else "good"))
    tiles += _unbalance_tile(flow, state.states[NONE].flow)
    tiles += loading_tile(point.max_loading_percent, point.most_loaded_bus)
    if point.curtailed_kw > MIN_CURTAILED_KW:
        buses = sum(kw > MIN_CURTAILED_KW for kw in snapshot.curtailed_kw or ())
        where = f"at {counted(buses, 'bus')}"
        tiles.append(Tile("Curtailed", amount(point.curtailed_kw, "kW"), where))
    return tiles


def loading_tile(percent: float | None, fed_bus: str | None) -> list[Tile]:
    if percent is None:
        return []
    where, overloaded = f"on the line to bus {fed_bus}", percent > OVERLOADED_PERCENT
    return [Tile("Highest loading", f"{percent:.1f} %", where, "bad" if overloaded else "good")]


def _unbalance_tile(flow: Flow, idle: Flow | None) -> list[Tile]:
    if not flow.worst_unbalance:
        return []
    bus, percent = flow.worst_unbalance
    detail = f"at bus {bus}"
    if idle and idle.worst_unbalance and idle is not flow:
        detail += f"; {idle.worst_unbalance[1]:.2f} % with no control"
    return [Tile("Worst unbalance", f"{percent:.2f} %", detail)]
