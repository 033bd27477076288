"""What in a circuit is refused by name, or goes unused with a note. Runs in the child process."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

from scenarios.errors import counted, some_of
from scenarios.formats.opendss import controls, elements
from scenarios.formats.opendss.controls import Names
from scenarios.formats.opendss.script import Script
from scenarios.shapes import DAY_S, Shapes

METERS = ("monitor", "energymeter", "sensor")
KNOWN = {
    *("vsource", *elements.PASSIVES, *elements.CONVERTERS),
    *(*controls.FROZEN, *controls.OF_INVERTERS, *METERS),
}
UNEVEN_STEP_S = 900.0  # for a shape whose points have times of their own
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


def shapes_of(dss: Any, script: Script, names: Names) -> Shapes | None:
    """The daily or yearly shapes. To be asked before the mode is changed."""
    own = {}
    for name in controls.named(names, ("vsource", *elements.CONVERTERS)):
        dss.Circuit.SetActiveElement(name)
        daily = dss.Properties.Value("daily").lower()
        own[name] = {"daily": daily, "yearly": dss.Properties.Value("yearly").lower() or daily}
    mode = given = script.option("mode")
    if not (mode in ("daily", "yearly") and any(each[mode] for each in own.values())):
        # OpenDSS copies an element's first daily shape to its yearly one, and no later one.
        is_yearly = any(
            x["yearly"] != x["daily"] and (not x["daily"] or _extent_s(dss, x["yearly"])[1] > DAY_S)
            for x in own.values()
        )
        mode = "yearly" if is_yearly else "daily"
    if not (used := {each[mode] for each in own.values()} - {""}):
        return None
    steps_s, spans_s = zip(*(_extent_s(dss, shape) for shape in used), strict=True)
    notes = (
        []
        if mode == given
        else [f"The shapes are followed in Mode={mode}; Set Mode picks another."]
    )
    makers = controls.named(names, ("pvsystem", "generator"))
    if steady := [name for name in makers if not own[name][mode]]:
        notes.append(f"With no {mode} shape, these give the same power all day: {some_of(steady)}.")
    if "storage" in names:
        notes.append("Storage begins with the charge that the script leaves it.")
    step_s = (dss.Solution.StepSize() if mode == given else 0.0) or min(*steps_s, DAY_S)
    return Shapes(step_s, max(spans_s), mode, notes=tuple(notes))


def _extent_s(dss: Any, shape: str) -> tuple[float, float]:
    """A shape's step, and its whole length."""
    dss.LoadShape.Name(shape)
    if step_s := round(dss.LoadShape.SInterval(), 6):
        return step_s, dss.LoadShape.Npts() * step_s
    return UNEVEN_STEP_S, 3600.0 * max(dss.LoadShape.TimeArray())


def unused_notes(dss: Any, script: Script, names: Names, uses_shapes: bool) -> Iterator[str]:
    shaped = []
    for name in controls.named(names, ("vsource", *elements.CONVERTERS)):
        dss.Circuit.SetActiveElement(name)
        if any(map(dss.Properties.Value, SHAPES)):
            shaped.append(name)
    if shaped and not uses_shapes:
        yield (
            f"The load shapes of {counted(len(shaped), 'element')} are not used, so each has its "
            f"base power: {some_of(shaped, 3)}. --at takes one hour of them, and track --day a day."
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
