"""The substation's part in the audits: when to hold one, how to steer it, and when to stop."""

import math

from agents.algorithms.consensus.findings import Findings, Verdict
from protocol.control import Status

# What the agents allow themselves: a third or less of what a verified run may be off by.
SHARE_OF_TOL = 0.3
COST_TOLERANCE = 2e-4
BREACH_U = 6e-5
# A share of nothing cannot be met. This much of the greatest possible cost counts as nothing.
NO_COST = 1e-16

SOFTEST, STIFFER, STIFFEST = 1.0, 10.0, 1e30
# Passes in which the count of wrong guesses does not fall, before they change one at a time.
PATIENCE = 8
# An audit is put off after this many passes, plus one for each round so far.
PASSES = 100
FEW = 0.1


def rounds_between_audits(depth: int, rounds_so_far: int) -> int:
    """A pass takes 2 × depth hops, so deep feeders and long runs are audited less often."""
    return max(10 + depth // 4, rounds_so_far // 4)


class Judge:
    """Lets every bus correct its guess at once, which is quick but can go round in circles.

    If it does, only the first guess to fail on the way to each estimate changes. That is
    Katzenelson's method for piecewise-linear networks, which cannot cycle.
    """

    def __init__(self, tol: float, depth: int) -> None:
        self._tol, self._depth = tol, depth
        self._stiffness = SOFTEST
        self._careful = False
        self._fewest_wrong, self._stalls, self._settled = math.inf, 0, 0
        self._last_error_kvar = math.inf
        self._exact_audits = self._slow_audits = 0
        self._round = self._passes = 0

    def begin(self, rounds_so_far: int) -> None:
        self._round, self._passes = rounds_so_far, 0
        self._fewest_wrong, self._stalls = math.inf, 0

    def call_for_estimate(self) -> Verdict:
        self._passes += 1
        return Verdict(self._stiffness, self._careful)

    def decide(self, findings: Findings) -> Verdict:
        if not findings.wrong and not findings.yielding:
            return self._judge_setpoints(findings)
        # Feasible setpoints would strain no spring, and so cost less than this minimum does.
        if not findings.wrong and findings.strain_kw > 2.0 * findings.ceiling_kw:
            return self._end(findings)._replace(status=Status.INFEASIBLE.value)
        if self._passes > PASSES + self._round:
            return self._end(findings)._replace(voltage_matters=True)
        self._settled = 0 if findings.wrong else self._settled + 1
        if not self._careful:
            self._steer(findings)
            return self.call_for_estimate()
        if not findings.wrong:
            self._stiffen()
        self._passes += 1
        return Verdict(self._stiffness, True, step=min(findings.fraction, 1.0))

    def _steer(self, findings: Findings) -> None:
        self._stalls += 1
        if findings.wrong <= FEW * findings.yielding:
            self._stiffen()
            self._fewest_wrong, self._stalls = math.inf, 0
        elif findings.wrong < self._fewest_wrong:
            self._fewest_wrong, self._stalls = findings.wrong, 0
        self._careful = self._stalls >= PATIENCE

    def _stiffen(self) -> None:
        """The longer the guesses have held, the bolder."""
        factor = STIFFER ** min(max(self._settled, 1), 3)
        self._stiffness = min(self._stiffness * factor, STIFFEST)

    def _judge_setpoints(self, findings: Findings) -> Verdict:
        close = (
            findings.error_kvar <= SHARE_OF_TOL * self._tol * findings.rating_kva
            and abs(findings.excess_kw)
            <= COST_TOLERANCE * findings.cost_kw + NO_COST * findings.ceiling_kw
            and findings.breach_u <= BREACH_U
        )
        self._exact_audits += 1
        self._slow_audits += findings.error_kvar > 0.5 * self._last_error_kvar
        self._last_error_kvar = findings.error_kvar
        status = Status.CONVERGED.value if close else None
        return self._end(findings)._replace(status=status, exact=True)

    def _end(self, findings: Findings) -> Verdict:
        return Verdict(
            self._stiffness,
            ends_audit=True,
            next_audit_round=self._round + rounds_between_audits(self._depth, self._round),
            voltage_matters=findings.voltage_costs > 0,
            exact_audits=self._exact_audits,
            slow_audits=self._slow_audits,
        )
