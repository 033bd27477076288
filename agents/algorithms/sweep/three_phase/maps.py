"""What is constant in a bus's block: linear maps from its point, and the quadratic terms.

The point is x = (V_parent, λ_parent, J, λ), where λ prices each node's balance of currents. V is
no unknown, since V = A·V_parent − Z·J. Each complex number is a pair of real ones.
"""

import numpy as np
from numpy.typing import NDArray

from protocol.three_phase import GROUND, Matrix, Phases, Span

Array = NDArray[np.float64]


class Maps:
    def __init__(self, bus: Phases, with_ratings: bool) -> None:
        self.own_size = n = 2 * len(bus.nodes)
        self.parent_size = m = 2 * bus.parent_node_count
        parts = np.split(np.eye(2 * m + 2 * n), [m, 2 * m, 2 * m + n])
        v_parent, price_parent, j, price = parts
        z = _real(bus.z, n, n)
        v = _real(bus.a, n, m) @ v_parent - z @ j
        # What the children take as their V_parent and λ_parent.
        self.handed: Array = np.vstack([v, price])
        # The current that the branch takes from the parent.
        self.drawn: Array = _real(bus.y_parent, m, m) @ v_parent + _real(bus.d, m, n) @ j
        self.unbalanced: Array = _real(bus.y_shunt, n, n) @ v - j

        # The loss and the priced currents, apart from the legs', are xᵀ·quadratic·x / 2.
        terms = price.T @ self.unbalanced + v.T @ _real(bus.y_lossy, n, n) @ v
        if not bus.source:
            terms += (v_parent + price_parent).T @ self.drawn - v.T @ j
        self.quadratic: Array = terms + terms.T

        # Four rows for each leg: w and μ.
        devices = (*bus.loads, *bus.fixed, *(each.device for each in bus.inverters))
        legs = [_across(part, leg) for each in devices for leg in each.legs for part in (v, price)]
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
