"""What Newton's method needs with curtailment or ratings, where the problem is far from convex.

Behind a full line, each kW that is lost is a kW less to curtail. At a price of 1 the optimum is
then flat, and above 1 more loss pays. Steps use the true curvature, and the controls are damped
until the step leads downhill.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from scenarios.tree import Vector

# Damping and pull are shares of the unit of cost, spread over the controls by their size.
LEAST_DAMPING, GROWTH, MOST_GROWTHS = 1e-7, 4.0, 40
AFTER_LONG_STEP, AFTER_SHORT_STEP, LONG_STEP = 1.0 / 3.0, 2.0, 0.5
# In the test for a minimum, the equations are this much stiffer than any line's curvature.
FIRMNESS = 1e7
# While damped steps go downhill, the gap stays at this share of the slope, unless that is flat.
GAP_PER_SLOPE, FLAT_SLOPE = 0.2, 1e-10
# The pull to an anchor follows the gap, lest the barrier push the point to another optimum.
PULL_PER_GAP, LEAST_PULL, MOST_PULL = 100.0, 1e-5, 10.0


class Damping:
    def __init__(self, control_kva: Vector, at_controls: slice) -> None:
        self._sizes, self._at_controls = control_kva / control_kva.sum(), at_controls
        self._amount = LEAST_DAMPING
        # The latest one, if any line had negative curvature.
        self._hessian: sparse.csc_array | None = None

    def pull(self, gap: float) -> Vector:
        pull: Vector = min(max(PULL_PER_GAP * gap, LEAST_PULL), MOST_PULL) * self._sizes
        return pull

    def applied(
        self, system: sparse.csc_array, curvature: Vector, give: Vector
    ) -> sparse.csc_array:
        """The Newton system, damped. Its last rows are the curved margins', with this `give`."""
        size = self._at_controls.stop
        spread = np.zeros(system.shape[0])
        spread[self._at_controls] = self._sizes
        self._hessian = None
        if curvature.min() < 0.0:
            # The step leads to a minimum if the Hessian, stiffened by the equations, is definite.
            rows, firm = system[size:, :size], FIRMNESS * abs(curvature).max()
            weights = np.full(rows.shape[0], firm)
            weights[len(weights) - len(give) :] = np.minimum(1.0 / give, firm)
            self._hessian = system[:size, :size] + rows.T @ sparse.diags(weights) @ rows
            for _ in range(MOST_GROWTHS):
                if self.curves_upward(self._amount):
                    break
                self._amount *= GROWTH
        return (system + sparse.diags(self._amount * spread)).tocsc()

    def curves_upward(self, amount: float = LEAST_DAMPING) -> bool:
        """Whether the latest point is no saddle, under this much damping."""
        if self._hessian is None:
            return True
        spread = np.zeros(self._at_controls.stop)
        spread[self._at_controls] = self._sizes
        return _is_definite(self._hessian + sparse.diags(amount * spread))

    def least_gap(self, step: Vector) -> float:
        """The duality gap that leaves room for the way that this step shows is still to go."""
        moved = min(float(self._sizes @ abs(step[self._at_controls])), 1.0)
        gap = GAP_PER_SLOPE * self._amount * moved
        return gap if gap > FLAT_SLOPE and self._amount > LEAST_DAMPING else 0.0

    def adapt(self, length: float, gap_closed: bool) -> None:
        """Once the gap has closed, growing damping ends a crawl along a flat valley."""
        if gap_closed:
            self._amount *= GROWTH
        elif length >= LONG_STEP:
            self._amount = max(self._amount * AFTER_LONG_STEP, LEAST_DAMPING)
        elif self._amount > LEAST_DAMPING:
            self._amount *= AFTER_SHORT_STEP


def _is_definite(matrix: sparse.csc_array) -> bool:
    """Without pivoting, the factors of a symmetric matrix have the signs of its eigenvalues."""
    order = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    try:
        return bool(splu(matrix.tocsc(), diag_pivot_thresh=0.0, **order).U.diagonal().min() > 0.0)
    except RuntimeError:  # a pivot of exactly zero
        return False
