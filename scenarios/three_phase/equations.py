"""Solving a three-phase feeder's equations for its voltages and currents."""

import math
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from scenarios.three_phase.grid import LEAST_U, NodeGrid, in_parts
from scenarios.tree import Phasors

TOLERANCE_PU = 1e-9
MAX_CHEAP_STEPS, MAX_NEWTON_STEPS = 30, 40
LONGEST_STEP_PU = 0.2


class FlowEquations:
    """linear·x + fed + into·(y·w) = 0, where x = (V, J) and w = across·x."""

    def __init__(self, grid: NodeGrid) -> None:
        self._grid, size = grid, 2 * grid.node_count
        self._linear, self._fed = grid.linear[:, :size], grid.linear[:, size:] @ grid.source
        nothing = sparse.csr_array(grid.legs.shape)
        self._across = sparse.hstack([grid.legs, nothing], format="csr")
        self._into = sparse.hstack([nothing, grid.legs]).T.tocsr()
        # Only these voltages need settle: an ungrounded bus's own are at the mercy of rounding.
        self._watched = sparse.vstack([grid.legs, grid.monitored], format="csr")
        # With every load as an impedance, the iteration starts near the high solution.
        y = grid.admittances(np.ones(len(grid.base_pu)), grid.fixed_kva)[0]
        self._factors = splu(
            (self._linear + self._into @ sparse.diags_array(y) @ self._across).tocsc()
        )

    def solve(self, nominal_kva: Phasors) -> Phasors | None:
        """Steps with that one matrix are cheap. Newton's take over on a heavily loaded feeder."""
        grid = self._grid
        for exact, most_steps in (False, MAX_CHEAP_STEPS), (True, MAX_NEWTON_STEPS):
            x: Phasors = self._factors.solve(-self._fed)
            for _ in range(most_steps):
                w = self._across @ x
                y, slope = grid.admittances(abs(w) / grid.base_pu, nominal_kva)
                error = self._linear @ x + self._fed + self._into @ (y * w)
                step = (
                    self._newton_step(w, y, slope, error) if exact else self._factors.solve(-error)
                )
                longest_pu = float(abs(self._watched @ step[: grid.node_count]).max())
                if not math.isfinite(longest_pu):
                    break
                x += step * (LONGEST_STEP_PU / max(longest_pu, LONGEST_STEP_PU))
                if longest_pu < TOLERANCE_PU:
                    return np.concatenate([x, grid.source])
        return None

    def _newton_step(self, w: Phasors, y: Phasors, slope: Phasors, error: Phasors) -> Phasors:
        # d(y·w) = (y + slope/2)·dw + slope/2 · w²/|w|² · conj(dw)
        direct = y + slope / 2
        mirror = slope / 2 * (w / np.maximum(abs(w), LEAST_U)) ** 2
        parts = (
            ((direct + mirror).real, (mirror - direct).imag),
            ((direct + mirror).imag, (direct - mirror).real),
        )
        legs = sparse.block_array([[sparse.diags_array(part) for part in row] for row in parts])
        jacobian = in_parts(self._linear) + in_parts(self._into) @ legs @ in_parts(self._across)
        real, imag = np.split(splu(jacobian.tocsc()).solve(-np.r_[error.real, error.imag]), 2)
        step: Phasors = real + 1j * imag
        return step


# A run asks for many flows on one feeder.
equations_of = lru_cache(maxsize=2)(FlowEquations)
