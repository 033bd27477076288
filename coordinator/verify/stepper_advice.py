"""Whether taps or capacitors would meet limits that the inverters alone cannot."""

import math
from collections.abc import Callable
from dataclasses import replace

from coordinator.results.checks import Infeasibility
from coordinator.verify.central import Central
from protocol.steppers import CAPACITOR, TAP
from scenarios.errors import some_of
from scenarios.feeder import Feeder
from scenarios.steppers import KINDS, moved, with_steppers

_FIELDS = {TAP: "taps_help", CAPACITOR: "capacitors_help"}
# Added to a position before it is rounded down.
_ROUNDINGS = (0.5, 0.01, 0.99)


def with_stepper_advice(
    feeder: Feeder, found: Infeasibility, central_of: Callable[[Feeder], Central]
) -> Infeasibility:
    """Say so of each kind that the feeder has and the agents do not set, and of both together."""
    chosen = {each.kind for _, each in feeder.steppers}
    others = [x for x in with_steppers(feeder, KINDS).steppers if x[1].kind not in chosen]
    kinds = [kind for kind in KINDS if any(each.kind == kind for _, each in others)]
    lines = []
    if chosen:
        can = central_of(feeder).relaxed() is not None
        lines.append(
            "These are the best positions that the agents found. "
            + ("Others might meet the limits." if can else "None in their ranges meets the limits.")
        )
    for tried in [[kind] for kind in kinds] + ([kinds] if len(kinds) > 1 else []):
        if len(tried) > 1 and (found.taps_help or found.capacitors_help):
            break
        steppers = (*feeder.steppers, *(each for each in others if each[1].kind in tried))
        helps, words = _trial(replace(feeder, steppers=steppers), central_of)
        if len(tried) == 1:
            found = replace(found, **{_FIELDS[tried[0]]: helps})  # type: ignore[arg-type]
        lines.append(f"{' with '.join(f'--{kind}s agents' for kind in tried)} {words}.")
    return replace(found, message="\n  ".join([found.message, *lines]))


def _trial(feeder: Feeder, central_of: Callable[[Feeder], Central]) -> tuple[bool | None, str]:
    """Only whole positions that meet the limits show that it would help."""
    if not (relaxed := central_of(feeder).relaxed()):
        return False, "would not help"
    pairs = zip(feeder.steppers, relaxed.levels, strict=True)
    places = {each.keys[0]: each.place_of(level) for (_, each), level in pairs}
    for rounding in _ROUNDINGS:
        positions = {key: math.floor(place + rounding) for key, place in places.items()}
        optimum = central_of(moved(feeder, positions)).optimum(soft=False)
        if optimum.feasible and optimum.accurate:
            listed = some_of(f"{key} at {position}" for key, position in positions.items())
            return True, f"would help: the limits then hold, as with {listed}"
    return None, "might help: the limits could be met between its positions"
