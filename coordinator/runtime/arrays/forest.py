"""ADMM's three steps on arrays. Each sum is added in an agent's order, so the bits are the same."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from agents.algorithms.admm.edge import Edge
from agents.algorithms.admm.local_step import LocalProblem
from agents.algorithms.admm.rounds import Belief, average, minimise, update_multipliers
from agents.model.site import Site

# An array that goes where the agents' code has one number.
Many = Any
Rows = NDArray[np.intp]
NO_ROW = -1


class _LocalProblems(LocalProblem):
    def __init__(self, site: Site, up: Edge, down: Edge, owners: Rows, is_pinned: Many) -> None:
        self._owners, self._count = owners, len(is_pinned)
        rho_u: Many = np.where(is_pinned, np.inf, up.rho_u)
        sums = self.sum_by_bus(1.0 / down.rho_q), self.sum_by_bus(down.rho_u)
        super().__init__(site, up.rho_q, rho_u, *sums)

    any = staticmethod(np.count_nonzero)

    def sum_by_bus(self, by_line: Many) -> Many:
        return np.bincount(self._owners, by_line, self._count)

    def by_line(self, by_bus: Many) -> Many:
        return by_bus.take(self._owners)

    def clip(self, x: Many, low: Many, high: Many) -> Many:
        return np.maximum(np.minimum(x, high), low)

    def choose(self, condition: Many, these: tuple[Many, ...], those: tuple[Many, ...]) -> Many:
        return [np.where(condition, a, b) for a, b in zip(these, those, strict=True)]

    def quotient(self, a: Many, b: Many) -> Many:
        return a / b if b.all() else np.divide(a, b, out=np.zeros(len(a)), where=b != 0.0)


class Forest:
    """A row for each bus but the substations, in `site` and in `up`, its end of the line above.

    `down` has the upper end of each line between such buses, and each dead end. `owners` are the
    rows of their buses, and `fed` those of the buses below, or NO_ROW.
    """

    def __init__(self, site: Site, up: Edge, down: Edge, owners: Rows, fed: Rows) -> None:
        self.up, self.down = up, down
        count, lines = len(np.asarray(site.r)), np.flatnonzero(fed != NO_ROW)
        self._dead_ends = np.flatnonzero(fed == NO_ROW)
        # Where each end finds its neighbour's belief, among all those sent up and then down. The
        # substation agrees to anything, and a dead end answers so that its flow is zero.
        self._above, self._below = np.arange(count), fed.copy()
        self._above[fed[lines]] = count + lines
        self._below[self._dead_ends] = count + self._dead_ends
        self._problem = _LocalProblems(site, up, down, owners, self._above < count)

    def run_round(self, with_voltage: bool, relaxation: float) -> None:
        self.q_kvar: Many
        self.at_limit: Many
        self.q_kvar, self.at_limit, (to_parent, to_child) = minimise(
            self._problem, self.up, [self.down], with_voltage
        )
        q_kvar: Many = np.concatenate((to_parent.q_kvar, to_child.q_kvar))
        u: Many = np.concatenate((to_parent.u, to_child.u))
        from_parent = Belief(q_kvar.take(self._above), u.take(self._above))
        below_kvar = q_kvar.take(self._below)
        below_kvar[self._dead_ends] *= -1.0
        from_child = Belief(below_kvar, u.take(self._below))
        for edge, own, heard in (
            (self.up, to_parent, from_parent),
            (self.down, to_child, from_child),
        ):
            average(edge, own, heard, relaxation)
            update_multipliers(edge, own, heard, relaxation)
        self.last_swap = to_parent, from_parent
