"""The substation's decisions, taken from the sums that reach it and from nothing else."""

from enum import Enum, auto

from agents.algorithms.sweep.messages import Order, SweepUp
from protocol.local import Rules

# The error that ends a solve, as a share of the run's tolerance or of the loosest one.
MARGIN, LOOSEST_TOL, TIGHTEST_TOL = 0.1, 1e-4, 1e-8
DRIFT_SQ = 1e-7
# A smaller breach is within the accuracy of the solve.
FEASIBLE_SQ = 1e-7
LEAST_BARRIER = 1e-24
HOPELESS_ERROR = 1e30
SHRINK = 0.1
GENTLE = 0.4


class Stage(Enum):
    """Each is tried when the one before it has stalled."""

    WARM = auto()
    BRISK = auto()
    GENTLE = auto()
    LINEAR = auto()


TRIPS = {Stage.WARM: 12, Stage.BRISK: 45, Stage.GENTLE: 100, Stage.LINEAR: 60}


class Pilot:
    def __init__(self, rules: Rules) -> None:
        self.barrier = 0.0
        self.sums = (1.0, 1.0, 1.0)
        self.stage = Stage.WARM
        self._rules = rules
        self._tolerance = MARGIN * max(min(rules.tol, LOOSEST_TOL), TIGHTEST_TOL)
        self._trips = 0

    def decide(self, total: SweepUp, trip: int) -> Order:
        """The order for this trip, the first being 1. Also sets `barrier` and `sums`."""
        order = self._next_order(total)
        if order < Order.CONVERGED and trip >= self._rules.max_rounds:
            return Order.ROUND_LIMIT
        return order

    def _next_order(self, total: SweepUp) -> Order:
        self._trips += 1
        if total.buses == 0:
            return Order.CONVERGED
        if not total.error < HOPELESS_ERROR and total.cold_buses < total.buses:
            return self._give_up_stage()
        if total.cold_buses == total.buses:
            if self.stage is Stage.WARM:
                self.stage = Stage.BRISK
            self._take_scale(total)
            self.barrier = 1.0
            return Order.START
        if total.cold_buses:
            self._trips = 0
            return Order.RESET
        if self._trips == 1:
            # The buses' memories need not fit together, so their errors mean nothing yet.
            self._take_scale(total)
            return Order.STEP
        if total.error <= self._tolerance and total.drift_sq <= DRIFT_SQ:
            if total.violation_sq > FEASIBLE_SQ:
                return Order.INFEASIBLE
            return Order.DIVERGED if self.stage is Stage.LINEAR else Order.CONVERGED
        if self._trips >= TRIPS[self.stage]:
            return self._give_up_stage()
        if self.stage is not Stage.WARM:
            shrink = GENTLE if self.stage is Stage.GENTLE else SHRINK
            self.barrier = max(self.barrier * shrink, LEAST_BARRIER)
        return Order.STEP

    def _take_scale(self, total: SweepUp) -> None:
        # Any scale will do where there is nothing to decide.
        headroom_kvar = total.headroom_kvar or 1.0
        self.sums = total.rating_kva or 1.0, headroom_kvar, total.stake_kw or headroom_kvar

    def _give_up_stage(self) -> Order:
        self._trips = 0
        if self.stage in (Stage.WARM, Stage.BRISK):
            self.stage = Stage(self.stage.value + 1)
            return Order.RESET
        if self.stage is Stage.GENTLE and self._rules.model == "distflow":
            # The feeder may have no operating point at all. Losses only lower the voltages, so
            # lower limits that LinDistFlow cannot meet are out of reach.
            self.stage = Stage.LINEAR
            return Order.RESET_LINEAR
        return Order.DIVERGED
