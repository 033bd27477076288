"""The tiles that tell of the grid at one moment."""

from coordinator.report.page import Tile
from coordinator.report.views.sketch import FeederState, Sketch
from coordinator.report.views.style import MIN_CURTAILED_KW, amount, change_from, counted
from coordinator.results.result import OVERLOADED_PERCENT, OperatingPoint
from scenarios.three_phase.powerflow import ThreePhaseFlow


def grid_tiles(
    sketch: Sketch, state: FeederState, point: OperatingPoint, uncontrolled_kw: float | None
) -> list[Tile]:
    """`point` is that of `state.shown`."""
    snapshot, flow = state.snapshots[state.shown], state.phase_flows.get(state.shown)
    if snapshot.v_pu is None or point.v_min_pu is None or point.v_max_pu is None:
        return [Tile("Voltage", "collapse", "the power flow has no solution", "bad")]
    change = f"{change_from(point.loss_kw, uncontrolled_kw)} against no control"
    tiles = [Tile("Loss", amount(point.loss_kw, "kW"), change if uncontrolled_kw else "")]
    places = {
        v_pu: f"at bus {bus.name}"
        for bus, v_pu in reversed(list(zip(sketch.buses, snapshot.v_pu, strict=True)))
    }
    if flow:
        places = {node.held_pu or 0.0: f"at node {node.label}" for node in flow.held_nodes}
    for title, v_pu, outside, side in (
        ("Lowest voltage", point.v_min_pu, sketch.below_ids(snapshot.v_pu), "below"),
        ("Highest voltage", point.v_max_pu, sketch.above_ids(snapshot.v_pu), "above"),
    ):
        details = [places.get(v_pu), f"{len(outside):,} {side} the limit" if outside else None]
        detail = "; ".join(filter(None, details))
        tiles.append(Tile(title, f"{v_pu:.4f} pu", detail, "bad" if outside else "good"))
    tiles += _unbalance_tile(flow, state.phase_flows.get("none"))
    tiles += loading_tile(point.max_loading_percent, point.most_loaded_bus)
    if point.curtailed_kw > MIN_CURTAILED_KW:
        buses = sum(kw > MIN_CURTAILED_KW for kw in snapshot.curtailed_kw or ())
        where = f"at {counted(buses, 'bus', 'buses')}"
        tiles.append(Tile("Curtailed", amount(point.curtailed_kw, "kW"), where))
    return tiles


def loading_tile(percent: float | None, fed_bus: str | None) -> list[Tile]:
    if percent is None:
        return []
    where, overloaded = f"on the line to bus {fed_bus}", percent > OVERLOADED_PERCENT
    return [Tile("Highest loading", f"{percent:.1f} %", where, "bad" if overloaded else "good")]


def _unbalance_tile(flow: ThreePhaseFlow | None, idle: ThreePhaseFlow | None) -> list[Tile]:
    if not (flow and flow.worst_unbalance):
        return []
    bus, percent = flow.worst_unbalance
    detail = f"at bus {bus}"
    if idle and idle.worst_unbalance and idle is not flow:
        detail += f"; {idle.worst_unbalance[1]:.2f} % with no control"
    return [Tile("Worst unbalance", f"{percent:.2f} %", detail)]
