"""What to mind in a three-phase operating point."""

from collections.abc import Iterator

from coordinator.results.result import LIMIT_TOLERANCE_PU, OVERLOADED_PERCENT
from scenarios.three_phase.powerflow import ThreePhaseFlow


def phase_warnings(flow: ThreePhaseFlow, holds_ratings: bool) -> Iterator[str]:
    excess_pu = flow.excess_pu
    if count := int((excess_pu > LIMIT_TOLERANCE_PU).sum()):
        worst = int(excess_pu.argmax())
        limit_pu = flow.held_pu.clip(*flow.feeder.limits_pu)[worst]
        yield (
            f"The voltage is outside its limits at {count} of {len(excess_pu)} nodes, most at "
            f"{flow.held_nodes[worst].label}: {flow.held_pu[worst]:.4f} pu against {limit_pu:g}."
        )
    fullest = sorted(flow.loadings, key=lambda each: -each.percent)
    if over := [each for each in fullest if each.percent > OVERLOADED_PERCENT]:
        text = f"{over[0].name} carries {over[0].percent:.5g} % of {over[0].rating}"
        text += f"; {len(over):,} are overloaded in all." if over[1:] else "."
        yield text + " --hold-ratings makes the ratings limits." * (not holds_ratings)
    elif holds_ratings:
        yield from binding_default_rating(flow)


def binding_default_rating(flow: ThreePhaseFlow) -> Iterator[str]:
    """A warning if `--hold-ratings` holds a line to a rating that the script never gave it."""
    at_rating = (each for each in flow.loadings if each.percent > 200.0 - OVERLOADED_PERCENT)
    by_default = [each for each in at_rating if each.by_default]
    if held := max(by_default, key=lambda each: each.percent, default=None):
        yield f"{held.name} is held to {held.rating}; give it its NormAmps."
