"""What to mind in an operating point, and in the solve that led to it."""

from collections.abc import Iterator

import numpy as np

from coordinator.config.problem import Problem
from coordinator.config.settings import Settings
from coordinator.results.grid import GridState
from coordinator.results.outcome import Outcome
from coordinator.results.result import LIMIT_TOLERANCE_PU
from scenarios.errors import some_of
from scenarios.feeder import Feeder
from scenarios.records import OVERLOADED_PERCENT


def supply_warnings(feeder: Feeder) -> Iterator[str]:
    if feeder.unsupplied:
        yield (
            f"No supply reaches {some_of(feeder.unsupplied)}. That load is missing from every "
            "figure, and its voltage is outside any limit."
        )


def limit_warnings(state: GridState, settings: Settings) -> Iterator[str]:
    """The voltages and currents that are beyond their limits."""
    if not (flow := state.flow):
        yield (
            "The voltage collapses at these setpoints: the exact power flow has no solution. "
            f"Check that {state.feeder.units}."
        )
        return
    if count := int((flow.excess_pu > LIMIT_TOLERANCE_PU).sum()):
        worst = int(flow.excess_pu.argmax())
        text = (
            f"The exact voltage is outside its limits at {count} of {len(flow.held_pu)} "
            f"{flow.nouns}, most at {flow.held_label(worst)}: {flow.held_pu[worst]:.4f} pu "
            f"against {flow.allowed_pu[worst]:g}."
        )
        heeds = settings.algorithm_class.holds_limits
        yield text if heeds else f"{text} {settings.algorithm} ignores voltage limits."
    if over := flow.overloads:
        text = f"{over[0].name} carries {over[0].percent:.5g} % of {over[0].rating}"
        text += f", the most of {len(over):,} that are overloaded." if over[1:] else "."
        yield with_rating_advice(text[0].upper() + text[1:], settings)


def with_rating_advice(text: str, settings: Settings) -> str:
    return text if settings.hold_ratings else f"{text} --hold-ratings makes the ratings limits."


def option_warnings(outcome: Outcome, problem: Problem) -> dict[str, str]:
    """Where an option or a policy does not do what was meant. Each has a key, to be told once."""
    warnings, (flow, feeder), solve = {}, (outcome.own.flow, outcome.own.feeder), outcome.solve
    settings, merged_ids = problem.settings, problem.feeder.merged_ids
    if merged_ids and flow:
        is_merged = np.isin(flow.held_bus_ids, list(merged_ids))
        excess_pu = flow.excess_pu - flow.excess_pu[~is_merged].max(initial=0.0)
        if excess_pu[worst := int(excess_pu.argmax())] > LIMIT_TOLERANCE_PU:
            warnings["merged"] = (
                f"The voltage is furthest outside its limits at {flow.held_label(worst)}, which "
                "has no agent to hold it; leave out --merge-buses."
            )
    if settings.hold_ratings and flow:
        if not flow.loadings:
            warnings["ratings"] = "--hold-ratings has nothing to hold: no line has a rating."
        bound = [
            x
            for x in flow.loadings
            if x.by_default and abs(x.percent - 100.0) < OVERLOADED_PERCENT - 100.0
        ]
        if held := max(bound, key=lambda each: each.percent, default=None):
            warnings["ratings"] = f"{held.name} is held to {held.rating}; give it its NormAmps."
    if not settings.algorithm_class.optimises:  # if it does, the check says so
        rows = zip(feeder.settable, solve.setpoints.q_kvar, solve.asked.q_kvar, strict=True)
        if beyond := [repr(x.name) for x, q_kvar, asked in rows if not abs(asked - q_kvar) < 1e-9]:
            where = f"{feeder.control_noun} {some_of(beyond)}"
            warnings["policy"] = f"The policy asked more than the inverter can give at {where}."
    return warnings
