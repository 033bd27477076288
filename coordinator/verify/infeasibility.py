"""Why no setpoints meet the voltage limits: which buses, and how near they can come."""

import copy
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from coordinator.results.checks import Infeasibility, StrandedBus
from coordinator.verify.problem import REACTIVE_ONLY, Powers, ScaledProblem, Scope
from coordinator.verify.solve import FEASIBLE_SQ, Candidate, descend, search
from protocol.local import NO_PARENT
from scenarios.errors import VoltageCollapseError, some_of
from scenarios.feeder import Feeder
from scenarios.flow import Flow
from scenarios.tree import Vector

BUSES_NAMED = 3
SIDES = ("lower", "upper")
# By side: the direction in which a voltage must move to meet the limit.
TOWARDS = np.array([[1.0], [-1.0]])
# A limit whose price is this share of a broken one's stands in the way of the others.
BLOCKING_PRICE = 1e-4


def explain_infeasibility(
    feeder: Feeder, model: str = "lindistflow", scope: Scope = REACTIVE_ONLY
) -> Infeasibility:
    """The limits that cannot be met. `buses` is empty if all can, or if the voltage collapses."""
    problem = ScaledProblem(feeder, model, scope=scope)
    no_control = np.zeros(len(problem.control_lines))
    compromise = search(problem, no_control) if len(no_control) else None
    most_kvar = problem.setpoints(problem.control_max * problem.reactive)
    try:
        flow = problem.flow(compromise.setpoints if compromise else most_kvar)
    except VoltageCollapseError as error:
        return Infeasibility((), False, f"No setpoints meet {problem.limits_name}. {error}.")
    if problem.violations_sq(flow).max(initial=0.0) <= FEASIBLE_SQ:
        return Infeasibility((), False, f"{problem.limits_name.capitalize()} can be met.")
    if not problem.extended:
        return _stranded(problem, flow, compromise)
    outside = problem.in_bus_order(problem.violations_sq(flow)[: problem.count]) > FEASIBLE_SQ
    names = [bus.name for bus in feeder.buses]
    return left_broken(f"No setpoints meet {problem.limits_name}", flow, outside, names, scope)


def left_broken(
    opening: str, flow: Flow, outside: NDArray[np.bool_], names: Sequence[str], scope: Scope
) -> Infeasibility:
    """What the best compromise leaves: the monitored voltages `outside`, and any overloads."""
    worst = [i for i in np.argsort(-flow.excess_pu, kind="stable").tolist() if outside[i]]
    buses = tuple(
        StrandedBus(names[i], SIDES[v_pu > limit_pu], limit_pu, v_pu, v_pu)
        for i in worst
        for v_pu, limit_pu in [(float(flow.held_pu[i]), float(flow.allowed_pu[i]))]
    )
    lines = [
        f"{flow.held_label(i)} is at {_beside(bus.compromise_v_pu, bus.limit_pu)} pu; its "
        f"{bus.side} limit is {bus.limit_pu:g} pu."
        for i, bus in zip(worst[:BUSES_NAMED], buses, strict=False)
    ]
    for each in flow.overloads[:BUSES_NAMED] if scope.hold_ratings else ():
        lines.append(f"{each.name} carries {each.percent:.5g} % of {each.rating}.")
    if others := [each.bus for each in buses[BUSES_NAMED:]]:
        lines.append(f"also outside: {len(others):,} more, {some_of(others)}.")
    opening += ", even with curtailment" if scope.curtail else ""
    lines = [f"{opening}. At the best compromise:", *(x[0].upper() + x[1:] for x in lines)]
    return Infeasibility(buses, False, "\n  ".join(lines))


def _stranded(problem: ScaledProblem, flow: Flow, compromise: Candidate | None) -> Infeasibility:
    """The buses that reactive power cannot hold, alone or together."""
    feeder, v_sq = problem.feeder, flow.v_pu[problem.bus_ids] ** 2
    limits_sq = np.array([problem.v_min_sq, problem.v_max_sq])
    broken = TOWARDS * (limits_sq - v_sq) > FEASIBLE_SQ
    best_sq = _exact_reach(problem, v_sq, broken) if problem.exact else _linear_reach(problem)
    concerned = TOWARDS * (limits_sq - best_sq) > FEASIBLE_SQ
    conflicting = not concerned.any()
    if conflicting:
        concerned = compromise.limit_prices > BLOCKING_PRICE if compromise else broken

    shortfall_sq = TOWARDS * (limits_sq - (v_sq if conflicting else best_sq))
    buses = tuple(
        StrandedBus(
            bus=feeder.buses[problem.bus_ids[line]].name,
            side=SIDES[side],
            limit_pu=float(problem.limits_pu[side, line]),
            best_v_pu=float(np.sqrt(max(best_sq[side, line], 0.0))),
            compromise_v_pu=float(np.sqrt(v_sq[line])),
        )
        for side, line in sorted(np.argwhere(concerned), key=lambda at: -shortfall_sq[tuple(at)])
    )
    return Infeasibility(buses, conflicting, (_conflict if conflicting else _out_of_reach)(buses))


def _shared_reactance(problem: ScaledProblem) -> Vector:
    """By line: the rise of a squared voltage below it, per idle one and per kvar injected at it."""
    return problem.path_sums(2.0 * problem.x / problem.v_idle_sq)


def _linear_reach(problem: ScaledProblem) -> Vector:
    """Each bus's highest and lowest squared voltage in LinDistFlow.

    An inverter moves a voltage by the reactance that their two paths share, whatever its sign.
    """
    shared = abs(_shared_reactance(problem))
    gained = shared - np.where(problem.parents == NO_PARENT, 0.0, shared[problem.parents])
    half_range_kvar = problem.subtree_sums((problem.q_high_kvar - problem.q_low_kvar) / 2.0)
    reach_sq = problem.v_idle_sq * problem.path_sums(gained * half_range_kvar)
    middle_kvar = problem.in_bus_order((problem.q_high_kvar + problem.q_low_kvar) / 2.0)
    # The power flow cuts a negative square off at zero, so the drops are summed here.
    tree = problem.feeder.arrays
    p_kw = tree.subtree_sums(tree.p_net_kw + tree.p_shunt_kw)
    q_kvar = tree.subtree_sums(tree.q_load_kvar + tree.q_shunt_kvar - middle_kvar[tree.bus_ids])
    v_sq = tree.voltages_sq(2.0 * (tree.r * p_kw + tree.x * q_kvar))[tree.positions]
    best_sq: Vector = v_sq[problem.bus_ids] + TOWARDS * reach_sq
    return best_sq


def _exact_reach(problem: ScaledProblem, v_sq: Vector, broken: Vector) -> Vector:
    """The highest and lowest squared voltages found in DistFlow.

    All inverters at full output is nearly always the extreme. The buses that come out worst are
    then optimised one by one, since the losses of a far inverter can outweigh its help.
    """
    best_sq = np.array([v_sq, v_sq])

    def admit(q_kvar: Vector) -> None:
        try:
            reached_sq = problem.flow(Powers.of(q_kvar)).v_pu[problem.bus_ids] ** 2
        except VoltageCollapseError:
            return
        best_sq[:] = np.maximum(best_sq[0], reached_sq), np.minimum(best_sq[1], reached_sq)

    for directions in (np.ones(problem.count), np.sign(_shared_reactance(problem))):
        for sign in (1.0, -1.0):
            ends_kvar = np.where(sign * directions > 0.0, problem.q_high_kvar, problem.q_low_kvar)
            admit(problem.in_bus_order(ends_kvar))

    limits_sq = np.array([problem.v_min_sq, problem.v_max_sq])
    untried = broken.astype(bool)
    for _ in range(BUSES_NAMED if len(problem.control_lines) else 0):
        shortfall_sq = np.where(untried, TOWARDS * (limits_sq - best_sq), 0.0)
        side, line = np.unravel_index(shortfall_sq.argmax(), shortfall_sq.shape)
        if shortfall_sq[side, line] <= FEASIBLE_SQ:
            break
        untried[side, line] = False
        alone = copy.copy(problem)
        wide_sq = np.array([0.0 * problem.v_idle_sq, 4.0 * problem.v_idle_sq])
        wide_sq[side, line] = limits_sq[side, line]
        alone.v_min_sq, alone.v_max_sq = wide_sq
        if found := descend(alone, np.zeros(len(problem.control_lines)), near=False):
            admit(found.setpoints.q_kvar)
        gained_sq = shortfall_sq[side, line] - (TOWARDS * (limits_sq - best_sq))[side, line]
        if gained_sq <= FEASIBLE_SQ:
            break
    return best_sq


def _out_of_reach(buses: Sequence[StrandedBus]) -> str:
    count = "1 bus stays" if len(buses) == 1 else f"{len(buses)} buses stay"
    lines = [f"No setpoints meet the voltage limits: {count} outside whatever the inverters do."]
    for side in SIDES:
        bound = "at most" if side == "lower" else "no less than"
        lines += [
            f"Bus {bus.bus!r} can reach {bound} {_beside(bus.best_v_pu, bus.limit_pu)} pu; its "
            f"{side} limit is {bus.limit_pu:g} pu."
            for bus in [bus for bus in buses if bus.side == side][:BUSES_NAMED]
        ]
    return "\n  ".join(lines)


def _conflict(buses: Sequence[StrandedBus]) -> str:
    lines = [
        "No setpoints meet the voltage limits: each bus could be held alone, but not all together."
    ]
    for side in SIDES:
        lines += [
            f"Bus {bus.bus!r} has {'a' if side == 'lower' else 'an'} {side} limit of "
            f"{bus.limit_pu:g} pu. Alone it could reach {bus.best_v_pu:.4f} pu; the best "
            f"compromise leaves it at {_beside(bus.compromise_v_pu, bus.limit_pu)} pu."
            for bus in [bus for bus in buses if bus.side == side][:BUSES_NAMED]
        ]
    return "\n  ".join(lines)


def _beside(v_pu: float, limit_pu: float) -> str:
    """The voltage, with enough digits to tell it from a limit that it misses."""
    return f"{v_pu:.8f}" if FEASIBLE_SQ / 4.0 < abs(v_pu - limit_pu) < 1e-4 else f"{v_pu:.4f}"
