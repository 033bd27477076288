"""The problem that `--max-inverters` leaves to check: the best setpoints for the agents' choice."""

from dataclasses import replace

from coordinator.config.problem import Problem
from coordinator.results.checks import Optimum
from coordinator.results.outcome import Solve
from coordinator.verify.reference import Reference
from protocol.control import Status
from scenarios.errors import counted
from scenarios.feeder import Bus


def narrow_to_chosen(
    problem: Problem, reference: Reference, solve: Solve
) -> tuple[Problem, Reference]:
    """The problem and its reference with only the chosen inverters, and a note on the choice."""
    optimum = reference.optimum(problem.final_feeder)
    feeder, settings = problem.feeder, problem.settings
    left_out = {bus_id for bus_id, final in solve.finals.items() if not final.chosen}
    buses = (_idle(bus) if i in left_out else bus for i, bus in enumerate(feeder.buses))
    problem = replace(
        problem,
        feeder=feeder.with_buses(buses),
        unnarrowed=feeder,
        is_feasible_unnarrowed=optimum.feasible,
    )
    narrowed = Reference(settings)
    able = [i for i, bus in enumerate(feeder.local_data) if bus.headroom_kvar > 0]
    note = f"The agents chose {len(set(able) - left_out)} of {len(able)} inverters. "
    note += _assess(narrowed.optimum(problem.final_feeder), optimum)
    return _noted(problem, note), narrowed


def note_lack_of_choice(problem: Problem, solve: Solve) -> Problem:
    """Say so if a solve that failed has left more inverters at work than were allowed."""
    feeder, limit = problem.feeder, problem.settings.max_inverters
    if limit is None or solve.status == Status.CONVERGED:
        return problem
    working = [int(q_kvar != 0.0) for q_kvar in solve.setpoints.q_kvar]
    for bus_id in reversed(feeder.downward_ids):
        working[bus_id] += sum(working[child_id] for child_id in feeder.child_ids[bus_id])
    if (most := max(working)) <= limit:
        return problem
    return _noted(
        problem,
        f"The solve ended before the agents had chosen, so these setpoints use "
        f"{counted(most, 'inverter')} of one substation in spite of --max-inverters {limit}.",
    )


def _noted(problem: Problem, note: str) -> Problem:
    return replace(problem, feeder=problem.feeder.with_buses(problem.feeder.buses, [note]))


def _assess(narrowed: Optimum, optimum: Optimum) -> str:
    if not optimum.feasible:
        return "The limits are out of reach even with all of them."
    if not narrowed.feasible:
        return "What is said of limits out of reach holds for that choice, and not for the feeder."
    text = "The check covers the setpoints for that choice, and not the choice itself."
    if narrowed.objective_kw and optimum.objective_kw:
        excess = narrowed.objective_kw / optimum.objective_kw - 1
        text += f" The objective is {excess:.2%} above that with all inverters."
    return text


def _idle(bus: Bus) -> Bus:
    return replace(bus, s_inverter_kva=abs(bus.p_pv_kw), q_set_kvar=0.0)
