"""Buses that need no agent, and what the agents around them are told instead.

A bus is merged if nothing is on it and plain lines meet there, of which at most one leads on to
anything. The lines then carry one current, so joining them changes no flow, loss or other voltage.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import reduce
from itertools import compress
from typing import Any, TypeVar

import numpy as np

from protocol.local import NO_PARENT, BusData
from protocol.measurement import Measurement
from protocol.steppers import CAPACITOR, TAP
from protocol.three_phase import Matrix, Phases
from scenarios.errors import InputError
from scenarios.feeder import Feeder
from scenarios.steppers import with_steppers

F = TypeVar("F", bound=Feeder)
# What rounding leaves in a plain line's ratios, and in its admittance to ground in kVA.
ROUNDING = 1e-7


def with_merged_buses(feeder: F, kept_ids: Collection[int] = ()) -> F:
    """The feeder with the buses marked that need no agent."""
    buses, parent_ids = feeder.local_data, feeder.parent_ids
    # A tap or a bank may move later, whoever moves it.
    moving_ids = {bus_id for bus_id, _ in with_steppers(feeder, (TAP, CAPACITOR)).steppers}
    is_plain = [
        above_id != NO_PARENT and i not in moving_ids and _has_plain_line(buses[i], buses[above_id])
        for i, above_id in enumerate(parent_ids)
    ]
    merged_ids, dead_ids = set[int](), set[int]()
    for i in reversed(feeder.downward_ids):
        onward_ids = [each for each in feeder.child_ids[i] if each not in dead_ids]
        if not is_plain[i] or i in kept_ids or len(onward_ids) > 1 or not _is_bare(buses[i]):
            continue
        # Its voltage lies near that of the agent that stands for it, whose limits must serve both.
        bus, other = buses[i], buses[onward_ids[0] if onward_ids else parent_ids[i]]
        if bus.v_min_pu > other.v_min_pu or bus.v_max_pu < other.v_max_pu:
            continue
        if not onward_ids:
            dead_ids.add(i)
        if not onward_ids or (is_plain[onward_ids[0]] and bus.rated_ends == other.rated_ends):
            merged_ids.add(i)
    return replace(feeder, merged_ids=frozenset(merged_ids))


def merged_data(feeder: Feeder, buses: Sequence[BusData]) -> Sequence[BusData]:
    """The same buses, where each agent's line reaches up to its parent's agent."""
    if not feeder.merged_ids:
        return buses
    if name := next((buses[i].name for i in feeder.merged_ids if not _is_bare(buses[i])), None):
        raise InputError(
            f"{feeder.name}: bus {name!r} has power at some times only, and then needs an agent; "
            "leave out --merge-buses"
        )
    joined = {i: reduce(_in_series, (buses[j] for j in x)) for i, x in feeder.mesh.spans.items()}
    return [joined.get(bus_id, bus) for bus_id, bus in enumerate(buses)]


def merged_readings(
    feeder: Feeder, readings: Sequence[Measurement | None]
) -> Sequence[Measurement | None]:
    """The same meters, as they read on those lines."""
    if not feeder.merged_ids:
        return readings
    mesh, joined = feeder.mesh, list(readings)
    for bus_id, span in mesh.spans.items():
        if (own := readings[bus_id]) and (top := readings[span[0]]):
            leads_on = [mesh.agent_ids[i] != bus_id for i in feeder.child_ids[bus_id]]
            phases = (x._replace(onward=tuple(compress(x.onward, leads_on))) for x in own.phases)
            joined[bus_id] = own._replace(
                p_kw=top.p_kw,
                q_kvar=top.q_kvar,
                v_parent_pu=top.v_parent_pu,
                parent_phases_pu=top.parent_phases_pu,
                phases=tuple(phases),
            )
    return joined


def _is_bare(bus: BusData) -> bool:
    if phases := bus.phases:
        has_devices = phases.loads or phases.fixed or phases.inverters
        return not (has_devices or bus.v_weight_kw) and _is_rounding(phases.y_shunt)
    shunts = bus.p_shunt_kw, bus.q_shunt_kvar, bus.p_no_load_kw
    return not any(
        (bus.p_net_kw, bus.q_load_kvar, bus.p_pv_kw, bus.rating_kva, bus.v_weight_kw, *shunts)
    )


def _has_plain_line(bus: BusData, parent: BusData) -> bool:
    """Whether it hangs from a series impedance alone."""
    if bus.v_nom_kv != parent.v_nom_kv or bus.ratio_sq != 1.0:
        return False
    if not (phases := bus.phases):
        return True
    ratios = _rows(phases.a, len(phases.nodes), phases.parent_node_count)
    is_through = _is_rounding(ratios - ratios.real.round()) and (ratios.real.round(0) >= 0).all()
    return bool(is_through) and len(phases.ratings) < 2 and _is_rounding(phases.y_parent)


def _is_rounding(values: Any) -> bool:
    return bool(np.abs(values).max(initial=0.0) < ROUNDING)


def _in_series(upper: BusData, lower: BusData) -> BusData:
    """The lower bus, with the upper one's line before its own."""
    ratings_kva = [each.s_max_kva for each in (upper, lower) if each.s_max_kva is not None]
    joined = lower._replace(
        r_pu_per_kw=upper.r_pu_per_kw + lower.r_pu_per_kw,
        x_pu_per_kvar=upper.x_pu_per_kvar + lower.x_pu_per_kvar,
        s_max_kva=min(ratings_kva, default=None),
    )
    if not (upper.phases and lower.phases):
        return joined
    phases = _phases_in_series(upper.phases, lower.phases)
    return joined._replace(phases=phases, r_pu_per_kw=phases.r_pu_per_kw)


def _phases_in_series(upper: Phases, lower: Phases) -> Phases:
    """With J_upper = D·J, the equations of `protocol.three_phase` for both branches in one."""
    from scenarios.three_phase.grid import packed  # it loads scipy

    top, middle, own = upper.parent_node_count, len(upper.nodes), len(lower.nodes)
    a, z, d = (
        _rows(upper.a, middle, top),
        _rows(upper.z, middle, middle),
        _rows(upper.d, top, middle),
    )
    next_a, next_d = _rows(lower.a, own, middle), _rows(lower.d, middle, own)
    ratings = []
    for rating in sorted((*upper.ratings, *lower.ratings), key=lambda each: each.amps)[:1]:
        if rating in upper.ratings:
            by_amps = _rows(rating.currents, -1, top + middle)[:, top:] @ next_d
        else:
            by_amps = _rows(rating.currents, -1, middle + own)[:, middle:]
        by_amps = by_amps[np.abs(by_amps).max(axis=1) > ROUNDING * np.abs(by_amps).max()]
        currents = np.hstack([np.zeros((len(by_amps), top)), by_amps])
        ratings.append(rating._replace(currents=packed(currents)))
    return lower._replace(
        a=packed(next_a @ a),
        z=packed(next_a @ z @ next_d + _rows(lower.z, own, own)),
        d=packed(d @ next_d),
        y_parent=(),
        ratings=tuple(ratings),
    )


def _rows(matrix: Matrix, rows: int, columns: int) -> Any:
    if not matrix:
        return np.zeros((max(rows, 0), columns), complex)
    return np.array(matrix).view(complex).reshape(rows, columns)
