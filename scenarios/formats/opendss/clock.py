"""Commands that take a circuit to a time of its shapes."""

import re
from collections.abc import Sequence
from typing import Any

from scenarios.formats.opendss.assumptions import PLACED
from scenarios.shapes import DAY_S, clear_sky

SUN, SUN_POINTS = "varmesh_sun", 288


def set_clock(time_s: float, step_s: float = 0.0) -> str:
    """Make the next solve the step that ends at this time. Without a length, no time passes."""
    hour, seconds = divmod(time_s - step_s, 3600.0)
    return f"set number=1 stepsize={step_s!r} hour={int(hour)} sec={seconds!r}"


def sun_for_placed(additions: Sequence[str]) -> list[str]:
    """Give the PV systems that were placed the shape of a clear day."""
    placed = [re.match(r"new (.*) phases=", each) for each in additions if each.endswith(PLACED)]
    step_s = DAY_S / SUN_POINTS
    values = " ".join(f"{clear_sky(step_s * (i + 1)):.5f}" for i in range(SUN_POINTS))
    shape = f"new LoadShape.{SUN} npts={SUN_POINTS} sinterval={step_s:g} mult=[{values}]"
    edits = [f"edit {found[1]} daily={SUN} yearly={SUN}" for found in placed if found]
    return [shape, *edits] if edits else []


def smooth_shapes(dss: Any) -> None:
    """OpenDSS moves linearly only between points that have their own hours, so give them those."""
    for shape in dss.LoadShape:
        if interval_h := shape.HrInterval():
            values = [shape.PMult(), shape.QMult()]
            count = len(values[0])
            shape.Npts(count + 1)
            for setter, each in zip((shape.PMult, shape.QMult), values, strict=True):
                if len(each) == count and (count > 1 or any(each)):
                    setter([each[-1], *each])  # a shape repeats, so it begins as it ends
            shape.HrInterval(0.0)
            shape.TimeArray([interval_h * point for point in range(count + 1)])
