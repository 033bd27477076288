"""All that the common step needs from one bus: its block of the Newton system.

The feeder minimises a cost f in kW, subject to its own equations and to margins g ≥ 0. A block
holds one bus's unknowns and the prices of its equations. The driver holds each margin's slack and
price z, and takes every decision. With L = f − Σ z·g + the priced equations, a step solves

    minimise    ∇f·dx + dxᵀ∇²L·dx/2 + Σ (stiffness·dg²/2 − aim·dg)
                + Σ_inverters damping·(dp² + dq²)/(2·rating)
    subject to  the linearised equations                             where dg = ∇g·dx

Only the block reads the numbers that it exchanges with its neighbours. Their count must not grow
with the feeder. The calls come in this order, at the substation too, where `above` is empty:

    once        stake_kw ↑, hold and start ↓
    each step   linearise, factorise ↑ (again with more damping, if the inertia is wrong)
                reduce ↑ and substitute ↓, for several right-hand sides
                move ↓

A block may raise ArithmeticError on the way up, and the attempt is then given up.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

Numbers = tuple[float, ...]


def kva_of(p_kw: float, q_kvar: float) -> float:
    """The apparent power. The last bit of `math.hypot` may differ between versions of Python."""
    return math.sqrt(p_kw * p_kw + q_kvar * q_kvar)


class Margin(NamedTuple):
    """One inequality g ≥ 0.

    An inverter's bound is hard, and g is in shares of its rating. A limit on the network is soft:
    it is broken where it must be, with the least Σ −g. Its g is in squared per-unit voltage, or
    CURRENT_WEIGHT·(1 − I²/I_max²) for a current.
    """

    inverter_kva: float = 0.0  # the rating of the inverter that it bounds; 0 for a soft limit


class Block(ABC):
    """Built anew for each attempt, so it need never forget anything."""

    margins: Sequence[Margin] = ()
    size_kva: float = 0.0  # roughly, the most that the bus can draw or give: loads and inverters
    rating_kva: float = 0.0  # of the inverters that have a choice

    # Set by `linearise`: the largest error in the bus's power flow equations, in per unit.
    mismatch_pu: float = 0.0
    # Set by `linearise`: how many of its choices the present point takes in a way that cannot be.
    undecided: int = 0
    # Set by `factorise`: the pivot block's negative eigenvalues, less one for each equation.
    # One bus may have too few. The feeder's sum is zero if the step leads to a minimum.
    negative_eigenvalues: int = 0
    # Set by `substitute`: Σ |dp| + |dq| over the inverters, and how much of the step is safe.
    moved_kva: float = 0.0
    longest_step: float = 1.0

    @abstractmethod
    def stake_kw(self, subtree_kva: float) -> float:
        """Roughly, the branch's loss at this power, and the price of all that may be curtailed.

        Steppers weigh as much as this power, so `margins` and `rating_kva` hold only after it.
        """

    @abstractmethod
    def hold(self, v_min_pu: float, v_max_pu: float) -> None:
        """Hold these voltage limits in place of the bus's own."""

    @abstractmethod
    def recall(self, memory: Numbers) -> bool:
        """Go to a point from `remember`. False, with no change, if the numbers cannot be one."""

    @abstractmethod
    def start(self, above: Numbers, warm: bool) -> Numbers:
        """Take the parent's voltages and prices, and return this bus's for its children.

        Unless `warm`, first go to a cold start, with the inverters well inside their bounds.
        """

    @abstractmethod
    def linearise(self, below: Sequence[Numbers]) -> Sequence[float]:
        """Take what `factorise` returned at each child. Returns each margin's present g."""

    @abstractmethod
    def factorise(
        self, prices: Sequence[float], stiffness: Sequence[float], damping: float
    ) -> Numbers:
        """Eliminate the bus. Returns its Schur complement, and all else that the parent needs."""

    @abstractmethod
    def reduce(self, below: Sequence[Numbers], aims: Sequence[float]) -> Numbers:
        """Carry a right-hand side up, given what this call returned at each child.

        The result must be affine in both arguments, since the driver blends them.
        """

    @abstractmethod
    def substitute(self, above: Numbers) -> tuple[Numbers, Sequence[float]]:
        """Solve for the latest `reduce`, and move nothing. Returns the step, and each dg.

        `above` is the step that the parent returned. All its children get the same.
        """

    @abstractmethod
    def move(self, length: float) -> None:
        """Take this share of the latest step, in the copy of the parent's point as well."""

    @abstractmethod
    def setpoints(self) -> Sequence[tuple[float, float]]:
        """Each inverter's curtailed kW and its kvar, within its bounds."""

    def costs_kw(self) -> tuple[float, float]:
        """The bus's share of the objective at the present point, and the loss in its branch."""
        return 0.0, 0.0

    def levels(self) -> Sequence[float]:
        """Of the bus's steppers, which are continuous here."""
        return ()

    def decide(self) -> Numbers:
        """All its choices so far, with the `undecided` ones made. The next block is given these."""
        return ()

    @abstractmethod
    def remember(self) -> Numbers:
        """The present point."""
