"""The problem that `--max-inverters` leaves to check: the best setpoints for the agents' choice."""

from dataclasses import replace

from coordinator.config.problem import Problem
from coordinator.results.checks import Optimum
from coordinator.runtime.session import Solve
from coordinator.verify.reference import Reference
from scenarios.feeder import Bus


def narrow_to_chosen(
    problem: Problem, reference: Reference, solve: Solve
) -> tuple[Problem, Reference]:
    """The optimum with every inverter bounds what any other choice could reach."""
    optimum = reference.optimum(problem.final_feeder)
    if not optimum.feasible:
        return problem, reference  # the feeder's failure, whatever its other trees chose
    feeder, settings = problem.feeder, problem.settings
    left_out = {bus_id for bus_id, final in solve.finals.items() if not final.chosen}
    buses = (_idle(bus) if i in left_out else bus for i, bus in enumerate(feeder.buses))
    problem = replace(problem, feeder=feeder.with_buses(buses), unnarrowed=feeder)
    narrowed = Reference(settings)
    able = [i for i, bus in enumerate(feeder.local_data) if bus.headroom_kvar > 0]
    note = f"The agents chose {len(set(able) - left_out)} of {len(able)} inverters. "
    note += _assess(narrowed.optimum(problem.final_feeder), optimum)
    return replace(
        problem, feeder=problem.feeder.with_buses(problem.feeder.buses, [note])
    ), narrowed


def _assess(narrowed: Optimum, optimum: Optimum) -> str:
    if not narrowed.feasible:
        return "What is said of limits out of reach holds for that choice, and not for the feeder."
    text = "The check covers the setpoints for that choice, and not the choice itself."
    if narrowed.objective_kw and optimum.objective_kw:
        excess = narrowed.objective_kw / optimum.objective_kw - 1
        text += f" The objective is {excess:.2%} above that with all inverters."
    return text


def _idle(bus: Bus) -> Bus:
    return replace(bus, s_inverter_kva=abs(bus.p_pv_kw), q_set_kvar=0.0)
