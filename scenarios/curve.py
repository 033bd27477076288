"""A Volt-VAr curve."""

from itertools import pairwise
from typing import NamedTuple

MAX_POINTS = 20
MIN_SPACING_PU = 1e-3  # a steeper curve is a switch, which has no point to settle at


class Curve(NamedTuple):
    """Straight between its points, and flat beyond them."""

    v_pu: tuple[float, ...]
    q_share: tuple[float, ...]  # of the rating; positive injects

    @property
    def slope_per_pu(self) -> float:
        """At its steepest."""
        points = pairwise(zip(*self, strict=True))
        return max((q_0 - q_1) / (v_1 - v_0) for (v_0, q_0), (v_1, q_1) in points)

    @classmethod
    def parsed(cls, text: str) -> "Curve":
        """From V:Q,V:Q,… Raises ValueError with the cause."""
        try:
            points = [tuple(map(float, each.split(":"))) for each in text.split(",")]
            v_pu, q_share = zip(*points, strict=True)
        except ValueError:
            raise ValueError(
                f"must be points V:Q,V:Q, as 0.92:0.44,1.08:-0.44, not {text!r:.60}"
            ) from None
        if not 2 <= len(points) <= MAX_POINTS:
            raise ValueError(f"needs 2 to {MAX_POINTS} points, not {len(points)}")
        if not all(
            0.5 <= v <= 1.5 and -1.0 <= q <= 1.0 for v, q in zip(v_pu, q_share, strict=True)
        ):
            raise ValueError(
                "takes voltages from 0.5 to 1.5 pu, and shares of the rating from -1 to 1"
            )
        if not all(b - a > 0.999 * MIN_SPACING_PU for a, b in pairwise(v_pu)):
            raise ValueError(f"needs voltages that rise by at least {MIN_SPACING_PU:g} pu each")
        if any(b > a for a, b in pairwise(q_share)):
            raise ValueError("must not inject more at a higher voltage; absorbing is negative")
        return cls(v_pu, q_share)


# The default of IEEE 1547-2018.
CATEGORY_B = Curve((0.92, 0.98, 1.02, 1.08), (0.44, 0.0, 0.0, -0.44))
