"""What is constant in a bus's block: linear maps from its point, and the quadratic terms.

The point is x = (V_parent, λ_parent, J, λ), where λ prices each node's balance of currents. V is
no unknown, since V = A·V_parent − Z·J. Each complex number is a pair of real ones.

With steppers, V gains a shift e, and the point gains (e, ν) before J. The price ν holds e to what
the knobs add to V. So V stays linear in the point, and the children's copies of it stay true.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from protocol.three_phase import GROUND, Matrix, Phases, Span

Array = NDArray[np.float64]


class KnobMaps(NamedTuple):
    """What one unit of a knob adds to each of these."""

    quadratic: Array
    drawn: Array
    unbalanced: Array
    shift: Array


class Maps:
    def __init__(
        self, bus: Phases, with_ratings: bool, slopes: Sequence[Phases], counts_loads: bool
    ) -> None:
        """`slopes` are how the matrices change with each knob. `counts_loads` is for energy."""
        self.own_size = n = 2 * len(bus.nodes)
        self.parent_size = m = 2 * bus.parent_node_count
        self.equation_count = 2 * n if slopes else n
        sizes = [m, m, *([n, n] if slopes else []), n, n]
        v_parent, price_parent, *shift, j, price = np.split(
            np.eye(sum(sizes)), np.cumsum(sizes[:-1])
        )
        self.prices = np.vstack([price_parent, *shift[1:], price]).any(axis=0)

        def fed(each: Phases) -> Array:
            return _real(each.a, n, m) @ v_parent - _real(each.z, n, n) @ j

        def drawn(each: Phases) -> Array:
            return _real(each.y_parent, m, m) @ v_parent + _real(each.d, m, n) @ j

        def shunted(each: Phases) -> tuple[Array, Array]:
            """The shunts' current, and the quadratic term of what they cost."""
            costly = each.y_shunt if counts_loads else each.y_lossy
            return _real(each.y_shunt, n, n) @ v, v.T @ _real(costly, n, n) @ v

        v = fed(bus) + shift[0] if slopes else fed(bus)
        # What the children take as their V_parent and λ_parent.
        self.handed: Array = np.vstack([v, price])
        # The current that the branch takes from the parent.
        self.drawn: Array = drawn(bus)
        current, cost = shunted(bus)
        self.unbalanced: Array = current - j
        # The loss and the priced currents, apart from the legs', are xᵀ·quadratic·x / 2.
        terms = price.T @ self.unbalanced + cost
        if not bus.source:
            terms += (v_parent + price_parent).T @ self.drawn - v.T @ j
        self.by_knob: list[KnobMaps] = []
        if slopes:
            self.shift: Array = shift[0]
            terms += shift[1].T @ shift[0]
        for each in slopes:
            current, cost = shunted(each)
            own = price.T @ current + cost - shift[1].T @ fed(each)
            own += 0.0 if bus.source else (v_parent + price_parent).T @ drawn(each)
            self.by_knob.append(KnobMaps(own + own.T, drawn(each), current, fed(each)))
        self.quadratic: Array = terms + terms.T
        # Four rows for each leg: w and μ.
        devices = (*bus.loads, *bus.fixed, *(each.device for each in bus.inverters))
        # A load's own power is its current priced at its voltage.
        counted = len(devices) - len(bus.inverters) if counts_loads else 0
        legs = [
            _across(part, leg)
            for index, each in enumerate(devices)
            for leg in each.legs
            for part in (v, price + v if index < counted else price)
        ]
        self.legs: Array = np.vstack([j[:0], *legs])
        # Two rows for each voltage, then for each current, whose magnitude has a limit.
        limited = [gauge.scale * _across(v, gauge.span) for gauge in bus.gauges]
        for rating in bus.ratings if with_ratings else ():
            rows = 2 * len(rating.currents) // (m + n)
            limited.append(_real(rating.currents, rows, m + n) @ np.vstack([v_parent, j]))
        self.limited: Array = np.vstack([j[:0], *limited])


def _real(matrix: Matrix, rows: int, columns: int) -> Array:
    """A complex matrix as the real one, of this size, that acts on pairs."""
    real = np.zeros((rows, columns))
    if matrix:
        pairs = np.array(matrix).reshape(rows // 2, columns)
        real[::2, ::2] = real[1::2, 1::2] = pairs[:, ::2]
        real[1::2, ::2], real[::2, 1::2] = pairs[:, 1::2], -pairs[:, 1::2]
    return real


def _across(nodes: Array, span: Span) -> Array:
    rows = np.zeros_like(nodes[:2])
    for end, sign in (span.start, 1.0), (span.end, -1.0):
        if end != GROUND:
            rows += sign * nodes[2 * end : 2 * end + 2]
    return rows
