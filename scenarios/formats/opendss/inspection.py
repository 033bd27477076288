"""What in a circuit is refused by name, or goes unused with a note. Runs in the child process."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

from scenarios.errors import counted, some_of
from scenarios.formats.opendss import controls, elements
from scenarios.formats.opendss.controls import Names
from scenarios.formats.opendss.script import Script

METERS = ("monitor", "energymeter", "sensor")
KNOWN = {
    *("vsource", *elements.PASSIVES, *elements.CONVERTERS),
    *(*controls.FROZEN, *controls.OF_INVERTERS, *METERS),
}
SHAPES = ("daily", "yearly", "duty")


def enabled_names(dss: Any, script: Script) -> Names:
    """The enabled elements of each class, in a circuit that varmesh can model."""
    names: dict[str, list[str]] = {}
    for name, count in Counter(dss.Circuit.AllElementNames()).items():
        kind = name.partition(".")[0].lower()
        if count > 1 and kind not in METERS:
            cause = f"AllowDuplicates has made {count} elements named {name}; rename them"
            raise script.refusal(cause, about=name)
        dss.Circuit.SetActiveElement(name)
        if dss.CktElement.Enabled():
            names.setdefault(kind, []).append(name)
    if others := [name for kind in names if kind not in KNOWN for name in names[kind]]:
        raise script.refusal(f"varmesh has no model of {some_of(others)}", about=others[0])
    if len(sources := names.get("vsource", [])) != 1:
        raise script.refusal(f"a feeder has one source, not {some_of(sources) or 'none'}")
    for name in (*sources, *controls.named(names, elements.CONVERTERS)):
        dss.Circuit.SetActiveElement(name)
        if cause := (_wrong_frequency if name in sources else _wrong_number)(dss):
            raise script.refusal(f"{name} {cause}", about=name)
    return names


def mode_notes(script: Script) -> list[str]:
    """To be asked before the mode is changed, which also puts the clock back."""
    if (mode := script.option("mode")) == "snap":
        return []
    hour = float(script.option("hour")) + float(script.option("sec")) / 3600.0
    at_hour = f", at hour {hour:g}" if hour else ""
    return [f"The script ends in Mode={mode}{at_hour}. It is solved as a snapshot instead."]


def unused_notes(dss: Any, script: Script, names: Names) -> Iterator[str]:
    shaped = []
    for name in controls.named(names, ("vsource", *elements.CONVERTERS)):
        dss.Circuit.SetActiveElement(name)
        if any(map(dss.Properties.Value, SHAPES)):
            shaped.append(name)
    if shaped:
        yield (
            f"The load shapes of {counted(len(shaped), 'element')} are not used, so each has its "
            f"base power: {some_of(shaped, 3)}."
        )
    if script.option("seasonrating") == "yes":
        yield "SeasonRating is not used: each rating is the element's NormAmps."
    if dss.Settings.CktModel():
        yield (
            "CktModel=Positive: the loss is that of all three phases. Loads, PV and setpoints are "
            "those of one phase, as in the script."
        )


def _wrong_frequency(dss: Any) -> str:
    """OpenDSS takes a source of another frequency for a short circuit."""
    own_hz, solved_hz = float(dss.Properties.Value("frequency")), dss.Solution.Frequency()
    if math.isclose(own_hz, solved_hz):
        return ""
    return (
        f"has frequency={own_hz:g}, but the circuit is solved at a base frequency of {solved_hz:g} "
        "Hz, so nothing has a voltage. Give one frequency, by Set DefaultBaseFrequency before New "
        "Circuit"
    )


def _wrong_number(dss: Any) -> str:
    value = dss.Properties.Value
    if not abs(pf := float(value("pf"))) <= 1.0 + 1e-9:
        return f"has pf={pf:g}, and a power factor is from -1 to 1"
    if not float(value("kv")) > 0.0:
        return f"has kV={value('kv')}, and needs more than 0"
    return ""
