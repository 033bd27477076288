"""Mehrotra's predictor and corrector, damped until the inertia is that of a minimum."""

from agents.algorithms.sweep import tuning
from agents.algorithms.sweep.messages import RESETS, CommonDown, CommonUp, Order
from agents.algorithms.sweep.roles import Steering
from protocol.local import Rules


class CommonStepSteering(Steering[CommonUp, CommonDown]):
    """It works through `tuning.ATTEMPTS`, each from a fresh start, until one of them ends.

    An attempt that shows the limits to be out of reach gives way to `tuning.COMPROMISE`. Should
    that stall, the attempt is repeated as far as the point that showed it.
    """

    def __init__(self, rules: Rules, balanced: bool, is_rough: bool = False) -> None:
        self._tolerance = tuning.tolerance(rules.tol)
        attempts = tuning.ROUGH_ATTEMPTS if is_rough else tuning.ATTEMPTS
        self._all_attempts = [each for each in attempts if balanced or not each.linear]
        self._attempts = list(self._all_attempts)
        self._out_of_reach = False
        self._last = self._scale = CommonDown(Order.RESET)
        self._standing = CommonUp()  # the report on the present point
        self._rating_kva = 1.0
        self._barrier = self._damping = self._least_damping = 0.0
        self._trips = self._steps = self._short_steps = self._late_steps = 0

    def decide(self, total: CommonUp) -> CommonDown:
        self._trips += 1
        if self._last.order in RESETS:
            down = self._start(total)
        elif total.cold_buses:
            # Some bus has changed its weight.
            down = self._next_attempt()
        elif total.failed_buses or self._has_stalled():
            del self._attempts[0]
            down = self._next_attempt()
        elif self._last.order == Order.PREDICT:
            down = self._judge_prediction(total)
        elif self._last.order == Order.CORRECT:
            down = self._step(total)
        else:
            down = self._judge_inertia(total)
        self._last = down._replace(order=int(down.order))
        return self._last

    def _next_attempt(self) -> CommonDown:
        if not self._attempts:
            return CommonDown(Order.INFEASIBLE if self._out_of_reach else Order.DIVERGED)
        return CommonDown(Order.RESET_LINEAR if self._attempts[0].linear else Order.RESET)

    def _has_stalled(self) -> bool:
        attempt = self._attempts[0]
        return self._trips > attempt.trips or self._short_steps >= attempt.short_steps

    def _start(self, total: CommonUp) -> CommonDown:
        if total.cold_buses:
            self._attempts = [attempt for attempt in self._attempts if not attempt.warm]
        elif total.violation:
            # Limits that were out of reach have prices too high to start from.
            self._attempts = [attempt for attempt in self._attempts if attempt.breaks_limits]
        attempt, limits = self._attempts[0], max(total.limits, 1)
        self._trips = self._steps = self._short_steps = self._late_steps = 0
        self._damping, self._least_damping = 0.0, tuning.LEAST_DAMPING

        # Any scale will do where there is nothing to decide.
        self._rating_kva = total.rating_kva if tuning.usable(total.rating_kva) else 1.0
        stake_kw = total.stake_kw if tuning.usable(total.stake_kw) else self._rating_kva
        self._scale = CommonDown(
            Order.RESUME if attempt.warm else Order.START,
            inverter_weight=tuning.BOUND_SHARE * stake_kw / self._rating_kva,
            limit_weight_kw=stake_kw / limits,
            ceiling_kw=stake_kw / attempt.costly_breach,
        )
        if attempt.breaks_limits:
            return self._from_barrier(attempt.barrier * limits / attempt.costly_breach)
        return self._from_barrier(attempt.barrier)

    def _from_barrier(self, barrier: float) -> CommonDown:
        return self._scale._replace(barrier=barrier, damping=self._damping_kw_per_kva())

    def _damping_kw_per_kva(self) -> float:
        return max(self._damping, self._least_damping) * self._scale.inverter_weight

    def _more_damping(self) -> float:
        return max(self._damping, self._least_damping) * tuning.DAMPING_GROWTH

    def _judge_inertia(self, total: CommonUp) -> CommonDown:
        self._barrier = total.gap_kw / total.weight_kw if total.weight_kw else 0.0
        if total.negative_eigenvalues > 0:
            first = tuning.FIRST_DAMPING * max(self._barrier, 1.0)
            self._damping = self._more_damping() if self._damping else first
            return CommonDown(Order.DAMP, damping=self._damping_kw_per_kva())
        self._standing = total
        return CommonDown(Order.PREDICT, barrier=self._barrier)

    def _judge_prediction(self, total: CommonUp) -> CommonDown:
        standing, attempt, barrier = self._standing, self._attempts[0], self._barrier
        is_near = (
            barrier <= tuning.ROUGH_BARRIER and standing.mismatch_pu < tuning.ROUGH_MISMATCH_PU
        )
        # A warm start has a small barrier before it has gone anywhere.
        if attempt.is_rough and is_near and self._steps:
            return CommonDown(Order.CONVERGED)
        if self._has_converged(total):
            if standing.violation > tuning.FEASIBLE_SQ:
                return CommonDown(Order.INFEASIBLE)
            if standing.undecided:
                self._attempts, self._out_of_reach = list(self._all_attempts), False
                return CommonDown(Order.DECIDE)
            return CommonDown(Order.DIVERGED if attempt.linear else Order.CONVERGED)
        if self._shows_out_of_reach(total):
            if attempt.ends_when_shown or attempt.linear:
                return CommonDown(Order.INFEASIBLE)
            if not self._out_of_reach:
                self._out_of_reach = True
                self._attempts = [tuning.COMPROMISE, attempt._replace(ends_when_shown=True)]
                return self._next_attempt()
        length = 1.0 / max(total.overshoot, 1.0)
        cramped = length < tuning.ROOMY_LENGTH and barrier < tuning.WIDEST_WARM_BARRIER
        if attempt.warm and not self._steps and cramped:
            return self._from_barrier(barrier * tuning.WARM_BARRIER_GROWTH)
        if not barrier:
            return CommonDown(Order.CORRECT)
        left = 1.0 - length + length * length * total.gap_bend_kw / standing.gap_kw
        least = max(attempt.least_centring, tuning.LAST_BARRIER / barrier)
        centring = min(max(min(left, 1.0) ** 3, least), 1.0)
        if self._damping:
            # Not convex, so the prediction is a poor guide, and there may still be far to go.
            slope = self._damping * min(total.moved_kva / self._rating_kva, 1.0)
            roomy = min(tuning.BARRIER_PER_SLOPE * slope / barrier, tuning.MOST_CENTRING)
            centring, length = max(centring, roomy), 0.0
        return CommonDown(Order.CORRECT, centring * barrier, centring, length)

    def _has_converged(self, total: CommonUp) -> bool:
        """Where the optimum is flat the setpoints need never settle, and the gap decides alone."""
        if self._standing.mismatch_pu > tuning.SETTLED_DRIFT_SQ:
            return False
        # Damping shortens the predicted step, which then understates the error.
        error = total.moved_kva / self._rating_kva * max(self._damping / tuning.FIRST_DAMPING, 1.0)
        # Under the prices of broken limits, rounding alone can go on calling for damping.
        settled = error <= self._tolerance or (self._out_of_reach and self._damping > 0.0)
        settled = settled or self._late_steps > tuning.LINGERING_STEPS
        return self._barrier <= (tuning.SETTLED_BARRIER if settled else tuning.FLAT_BARRIER)

    def _shows_out_of_reach(self, total: CommonUp) -> bool:
        """A breach outlasts the step that would close the gap, and costs more than can be gained.

        The duality gap bounds what further steps can gain, and the stake what the objective can.
        """
        standing, attempt = self._standing, self._attempts[0]
        doubt = standing.gap_kw / self._scale.ceiling_kw + standing.mismatch_pu
        doubt += attempt.costly_breach * (1.0 + self._damping)
        return attempt.breaks_limits and total.violation > tuning.SHOWN_FACTOR * doubt

    def _step(self, total: CommonUp) -> CommonDown:
        length = tuning.SHARE_OF_ROOM / max(total.overshoot, tuning.SHARE_OF_ROOM)
        self._steps += 1
        self._short_steps = self._short_steps + 1 if length < tuning.JAMMED_LENGTH else 0
        self._late_steps += self._barrier <= tuning.SETTLED_BARRIER
        if self._barrier <= tuning.FLAT_BARRIER or self._late_steps > tuning.LINGERING_STEPS:
            # The gap has closed, so this is a crawl along a flat valley, which damping ends.
            self._least_damping *= tuning.LEAST_DAMPING_GROWTH
            self._damping = self._more_damping()
        elif length >= tuning.ROOMY_LENGTH:
            self._damping *= tuning.DAMPING_AFTER_LONG_STEP
        else:
            self._damping *= tuning.DAMPING_AFTER_SHORT_STEP
        return CommonDown(Order.STEP, length=length, damping=self._damping_kw_per_kva())
