"""Making a circuit radial, by the rule of `grids.loops`. Runs in the child process."""

import math
from collections.abc import Callable
from typing import Any

from scenarios.errors import counted, some_of
from scenarios.formats.grids.loops import MAX_LOOPS
from scenarios.formats.opendss import controls, elements
from scenarios.formats.opendss.records import Passive, quoted
from scenarios.formats.opendss.script import Script
from scenarios.formats.opendss.topology import Wire, phase_loops, phase_wires


def open_loops(
    dss: Any, script: Script, names: controls.Names, solve: Callable[[], None]
) -> tuple[list[str], list[str]]:
    """Open one loop after another, where the least current flows. Returns commands and notes."""
    switched = set()
    for name in controls.named(names, controls.OF_SWITCHES):
        dss.Circuit.SetActiveElement(name)
        switched.add(dss.Properties.Value("switchedobj").lower())

    def rank(branch: list[Passive], looped: set[Wire]) -> tuple[bool, bool, float]:
        """A whole branch before some of its phases, and a switch before any other element."""
        whole = all(wire in looped for each in branch for wire in phase_wires(each))
        switch, kva = True, 0.0
        for each in branch:
            dss.Circuit.SetActiveElement(each.name)
            marked = each.name.startswith("Line.") and dss.Properties.Value("switch") == "Yes"
            switch = switch and (marked or each.name.lower() in switched)
            powers = dss.CktElement.Powers()[: 2 * each.phases]
            kva += math.fsum(map(math.hypot, powers[::2], powers[1::2]))
        return not whole, not switch, kva

    solve()
    source = elements.passive(dss, names["vsource"][0])
    passives = {x: elements.passive(dss, x) for x in controls.named(names, elements.PASSIVES)}
    commands: list[str] = []
    opened: list[str] = []
    while loops := phase_loops(source, list(passives.values())):
        if len(loops) > 3 * MAX_LOOPS or len(opened) == MAX_LOOPS:
            raise script.refusal(f"--open-loops opens at most {MAX_LOOPS} loops: this is meshed")
        looped = {wire for loop in loops for wire in loop}
        buses = {wire.buses for wire in looped}
        branches: dict[frozenset[str], list[Passive]] = {}
        for each in passives.values():
            for pair in {wire.buses for wire in phase_wires(each)} & buses:
                branches.setdefault(pair, []).append(each)
        branch = min(branches.values(), key=lambda each: rank(each, looped))
        places = []
        for each in branch:
            wires = phase_wires(each)
            cut = sorted({wires[wire] for wire in wires if wire in looped})
            # A neutral opens along with the last of the phases.
            whole = len(cut) == len(set(wires.values()))
            for conductor in range(1, len(each.nodes[0]) + 1) if whole else cut:
                commands.append(f"open {quoted(each.name)} 1 {conductor}")
                script.command(commands[-1])
            if cut:
                conductors = "" if whole else f" on conductor {some_of(map(str, cut))}"
                places.append(each.name + conductors)
        opened.append(" and ".join(places))
        solve()
        passives |= {each.name: elements.passive(dss, each.name) for each in branch}
    count, where = counted(len(opened), "loop"), some_of(opened, MAX_LOOPS)
    return commands, [f"Opened {count} where the least current flows: {where}."] if opened else []
