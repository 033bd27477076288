"""Trying a regulator or a bank at its positions. Runs in the child process."""

import math
from functools import partial
from itertools import accumulate
from typing import Any

from scenarios.formats.opendss import controls, elements
from scenarios.formats.opendss.records import Mover, Travel, quoted
from scenarios.formats.opendss.script import Script

MAX_POSITIONS = 201
_WHOLE_MATRIX = 2


def travel_of(dss: Any, script: Script, mover: Mover) -> Travel | None:
    """None if it cannot move. It is left at any position."""
    travel = (_of_tap if mover.kind == "tap" else _of_bank)(dss, script, mover)
    if not (travel and 1 < len(set(travel.values)) == len(travel.values) <= MAX_POSITIONS):
        return None
    last = len(travel.values) - 1
    for index in dict.fromkeys((0, last // 2, last)):
        for command in travel.commands[index]:
            script.run(command)
        script.call(partial(dss.Solution.BuildYMatrix, _WHOLE_MATRIX, False))
        travel.samples[index] = elements.passive(dss, mover.element)
    return travel


def _of_tap(dss: Any, script: Script, mover: Mover) -> Travel | None:
    dss.Circuit.SetActiveElement(mover.control)
    value, element = dss.Properties.Value, quoted(mover.element)
    winding = int(value("tapwinding"))
    if not int(value("maxtapchange")):  # which is how a script locks a regulator
        return None
    script.run(f"edit {element} wdg={winding}")
    lowest, highest, tap = (float(value(name)) for name in ("mintap", "maxtap", "tap"))
    bus = dss.CktElement.BusNames()[winding - 1].partition(".")[0].lower()
    if not 1 < (count := int(value("numtaps"))) < MAX_POSITIONS or lowest >= highest:
        return None
    middle, step, half = (lowest + highest) / 2.0, (highest - lowest) / count, count // 2
    taps = [middle + step * position for position in range(-half, half + 1)]
    commands: list[tuple[str, ...]] = [(f"edit {element} wdg={winding} tap={x!r}",) for x in taps]
    position = min(max(round((tap - middle) / step), -half), half)
    return Travel(position, tap, -half, taps, commands, {}, bus)


def _of_bank(dss: Any, script: Script, mover: Mover) -> Travel:
    position, element = controls.position(dss, mover), quoted(mover.element)
    steps_kvar = [
        float(each) for each in dss.Properties.Value("kvar").strip("[] ").replace(",", " ").split()
    ]
    count, states = len(steps_kvar), dss.Capacitors.States()
    commands: list[tuple[str, ...]] = [
        (f"edit {element} states=[{'1 ' * used}{'0 ' * (count - used)}]", f"close {element} 1")
        for used in range(count + 1)
    ]
    kvar = math.fsum(x for x, is_on in zip(steps_kvar, states, strict=False) if is_on and position)
    return Travel(position, kvar, 0, [0.0, *accumulate(steps_kvar)], commands, {})
