"""The inequalities that are no bounds on one unknown: lines' ratings and inverters' circles.

Each is a margin g ≥ 0 in the unknowns of `ScaledProblem`.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from protocol.local import CURRENT_WEIGHT, BusData, RatedEnd
from scenarios.tree import Vector

Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Ratings:
    """g = CURRENT_WEIGHT − (by_current·ℓ + by_p·P + by_q·Q + by_sent·v_sent), by rated end."""

    lines: Indices
    by_current: Vector
    by_p: Vector
    by_q: Vector
    by_sent: Vector

    @classmethod
    def of(cls, buses: list[BusData], base_kva: Vector) -> "Ratings":
        """From the bus that each line feeds, and the unit of its powers."""
        rows = [
            (line, end.share * bus.s_max_kva, end.p_kw, end.q_kvar)
            for line, bus in enumerate(buses)
            if bus.s_max_kva
            for end in bus.rated_ends or (RatedEnd(),)
        ]
        at, rating_kva, p_kw, q_kvar = np.array(rows, dtype=np.float64).reshape(-1, 4).T
        lines = at.astype(np.intp)
        unit, base = CURRENT_WEIGHT / rating_kva**2, base_kva[lines]
        by_p, by_q = 2.0 * unit * base * p_kw, 2.0 * unit * base * q_kvar
        return cls(lines, unit * base**2, by_p, by_q, unit * (p_kw**2 + q_kvar**2))

    def margins(self, current: Vector, p: Vector, q: Vector, sent: Vector) -> Vector:
        """The arguments are by line."""
        at = self.lines
        used = self.by_current * current[at] + self.by_p * p[at] + self.by_q * q[at]
        margins: Vector = CURRENT_WEIGHT - used - self.by_sent * sent[at]
        return margins


@dataclass(frozen=True, eq=False)
class Circles:
    """g = (room − Σ (offset + scale·control)²)/2 over an inverter's controls, in its rating.

    An inverter with a price on |q| has two reactive controls. At an optimum one of them is zero, so
    their squares may be summed.
    """

    room: Vector
    # For each term: the circle that it belongs to, and its control.
    owners: Indices
    controls: Indices
    offset: Vector
    scale: Vector

    def shares(self, controls: Vector) -> Vector:
        shares: Vector = self.offset + self.scale * controls[self.controls]
        return shares

    def margins(self, controls: Vector) -> Vector:
        used = np.bincount(self.owners, self.shares(controls) ** 2, len(self.room))
        margins: Vector = (self.room - used) / 2.0
        return margins
