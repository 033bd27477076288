"""How the substation lowers the barrier, and when it gives up one stage for the next."""

import math

from agents.algorithms.sweep.messages import Order, SweepDown, SweepUp
from agents.algorithms.sweep.roles import Steering
from agents.algorithms.sweep.tuning import (
    BRISK,
    CAUTION_POWER,
    FAR_BREACH_SQ,
    FAR_ERROR,
    FAR_TRIPS,
    FEASIBLE_SQ,
    FIRST_LIMIT_SLOPE,
    GENTLE,
    HOPELESS_ERROR,
    LEAST_BARRIER,
    LIMIT_SLOPE_GROWTH,
    LINEAR,
    SETTLED_DRIFT_SQ,
    SMALL_FEEDER_BUSES,
    SOFT_BARRIER,
    SOFTENED,
    STEEPEST_LIMIT,
    WARM,
    WILD_BREACH_SQ,
    tolerance,
    usable,
)
from protocol.local import Rules


class FullStepSteering(Steering[SweepUp, SweepDown]):
    def __init__(self, rules: Rules) -> None:
        self.stage = WARM
        self.barrier = 0.0
        self.limit_slope = STEEPEST_LIMIT
        self.sums = (1.0, 1.0, 1.0, 1.0)
        self._rules = rules
        self._tolerance = tolerance(rules.tol)
        self._trips = 0
        self._first_violation_sq = 0.0
        self._least_error = math.inf

    def decide(self, total: SweepUp) -> SweepDown:
        """The substation holds its voltage, and power costs nothing there, so it has no step."""
        order = self._next_order(total)
        return SweepDown(int(order), self.barrier, self.limit_slope, *self.sums)

    def _next_order(self, total: SweepUp) -> Order:
        self._trips += 1
        if total.buses == 0:
            return Order.CONVERGED
        if not total.error < HOPELESS_ERROR:
            return self._give_up_stage()
        if total.cold_buses == total.buses:
            return self._start_cold(total)
        if total.cold_buses:
            # Some bus has lost its memory or changed its weight.
            self.stage = BRISK
            return Order.RESET
        if self._trips == 1:
            # The buses' memories need not fit together, so their errors mean nothing yet.
            return self._start_warm(total)
        if total.error <= self._tolerance and total.drift_sq <= SETTLED_DRIFT_SQ:
            if total.violation_sq > FEASIBLE_SQ:
                return Order.INFEASIBLE
            return Order.GIVE_WAY if self.stage is LINEAR else Order.CONVERGED
        return self._go_on_warm(total) if self.stage is WARM else self._steer_barrier(total)

    def _start_cold(self, total: SweepUp) -> Order:
        self._take_scale(total)
        self.stage = BRISK if self.stage is WARM else self.stage
        self.barrier, self._trips = 1.0, 1
        return Order.START

    def _start_warm(self, total: SweepUp) -> Order:
        self._take_scale(total)
        if total.barrier:
            self.stage, self.barrier = SOFTENED, total.barrier
            return Order.STEP
        self._first_violation_sq = total.violation_sq
        # Where limits are out of reach their prices have far to climb, and need the full slope.
        if total.violation_sq <= FEASIBLE_SQ:
            self.limit_slope = FIRST_LIMIT_SLOPE
        return Order.STEP

    def _go_on_warm(self, total: SweepUp) -> Order:
        if total.violation_sq > self._first_violation_sq + WILD_BREACH_SQ:
            return self._give_up_stage()
        if self._barrier_is_quicker(total):
            self.stage, self.barrier, self._trips = SOFTENED, SOFT_BARRIER, 1
            return Order.SOFTEN
        self._least_error = min(self._least_error, total.error)
        self.limit_slope = min(self.limit_slope * LIMIT_SLOPE_GROWTH, STEEPEST_LIMIT)
        return Order.STEP

    def _barrier_is_quicker(self, total: SweepUp) -> bool:
        # Limits that were out of reach have prices so high that one wrong bound throws all off.
        still_broken = min(total.violation_sq, self._first_violation_sq) > FEASIBLE_SQ
        cycling = total.violation_sq > FEASIBLE_SQ and total.error >= self._least_error
        far = total.error > FAR_ERROR and (still_broken or self._trips >= FAR_TRIPS)
        return far or cycling or total.unheeded_sq > FAR_BREACH_SQ or self._trips >= WARM.trips

    def _steer_barrier(self, total: SweepUp) -> Order:
        stage = self.stage
        if self._trips >= stage.trips:
            return self._give_up_stage()
        wanted = stage.gap_share * total.gap_kw / self.sums[-1]
        caution = max(1.0, total.buses / SMALL_FEEDER_BUSES) ** CAUTION_POWER
        least_factor = min(stage.least_factor * caution, GENTLE.least_factor)
        factor = max(least_factor, min(stage.most_factor, wanted / self.barrier))
        if total.violation_sq > FEASIBLE_SQ:
            # The gap then comes from prices that are still climbing, and more room would not help.
            factor = min(factor, 1.0)
        self.barrier = max(self.barrier * factor, LEAST_BARRIER)
        return Order.STEP

    def _take_scale(self, total: SweepUp) -> None:
        # Any scale will do where there is nothing to decide.
        rating_kva = total.rating_kva if usable(total.rating_kva) else 1.0
        headroom_kvar = total.headroom_kvar if usable(total.headroom_kvar) else rating_kva
        stake_kw = total.stake_kw if usable(total.stake_kw) else headroom_kvar
        self.sums = float(total.buses), rating_kva, headroom_kvar, stake_kw

    def _give_up_stage(self) -> Order:
        if self.stage in (WARM, SOFTENED, BRISK):
            self.stage = GENTLE if self.stage is BRISK else BRISK
            return Order.RESET
        if self.stage is GENTLE and self._rules.model == "distflow":
            # The feeder may have no operating point at all. Losses only lower the voltages, so
            # lower limits that LinDistFlow cannot meet are out of reach.
            self.stage = LINEAR
            return Order.RESET_LINEAR
        return Order.GIVE_WAY if self.stage is LINEAR else Order.DIVERGED
