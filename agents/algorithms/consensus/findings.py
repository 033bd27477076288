"""What an audit sums on its way up the tree, and what the substation concludes from it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from agents.algorithms.consensus.elimination import Response
from protocol.codec import wire
from protocol.control import Status

P: dict[str, float] = {}
# The shares of a verified run's allowances that the agents permit themselves.
SETPOINT_MARGIN = 0.3
LOSS_TOLERANCE = 2e-4


@wire
class Findings(NamedTuple):
    """A subtree's report on the last estimate, and its response for the next."""

    wrong_inverters: int = 0
    released: int = 0
    breached: int = 0
    yielding: int = 0
    voltage_costs: int = 0
    error_kvar: float = 0.0
    rating_kva: float = 0.0
    flow_kvar: float = 0.0
    loss_kw: float = 0.0
    excess_kw: float = 0.0
    reach_kvar: float = 0.0
    ceiling_kw: float = 0.0
    forced_kw: float = 0.0
    under: float = 0.0
    over: float = 0.0
    u_high: float = math.inf
    u_low: float = -math.inf
    a: float = 0.0
    b: float = 0.0
    c: float = 0.0
    d: float = 0.0
    e: float = 0.0

    @property
    def response(self) -> Response:
        return Response(*self[-5:])

    def with_response(self, response: Response) -> "Findings":
        return self._replace(**response._asdict())

    @staticmethod
    def total(parts: Sequence["Findings"]) -> "Findings":
        if len(parts) < 2:
            return parts[0] if parts else Findings()
        return Findings(*map(sum, zip(*parts, strict=True)))._replace(
            under=max(part.under for part in parts),
            over=max(part.over for part in parts),
            u_low=max(part.u_low for part in parts),
            u_high=min(part.u_high for part in parts),
        )


@wire
class Verdict(NamedTuple):
    next_audit_round: int = 0
    status: str | None = None
    exact: bool = False
    reseed: bool = False
    voltage_matters: bool = False
    guess_afresh: int = 0


class Judge:
    def __init__(self, tol: float, depth: int, u: float) -> None:
        self._tol, self._depth, self._u = tol, depth, u
        self.settled = False
        self.exact_seeds = 0
        self.audits = 0
        self.passes = 0

    def begin(self, round_: int) -> None:
        self._round, self._estimates, self.settled = round_, -1, False
        self._fewest, self._stalls = math.inf, 0
        self.audits += 1

    def decide(self, f: Findings) -> Verdict:
        self._estimates += 1
        self.passes += 1
        if not self._estimates:
            return Verdict()
        if P.get("v"):
            print(
                self._round,
                self._estimates,
                f[:5],
                "err %.2e" % (f.error_kvar / (f.rating_kva or 1)),
                "exc %.1e" % (f.excess_kw / (f.loss_kw or 1)),
                "%.1e %.1e" % (f.u_low - self._u, self._u - f.u_high),
            )
        later = self._round + max(
            first_audit_round(self._depth), int(self._round * P.get("grow", 0.3))
        )
        minimal = not (f.wrong_inverters or f.released)
        if minimal and f.forced_kw > 2.0 * f.ceiling_kw:
            return Verdict(later, Status.INFEASIBLE.value)
        self.settled = minimal and not f.breached
        matters = f.voltage_costs > 0
        if self.settled and not f.yielding:
            close = (
                f.error_kvar <= SETPOINT_MARGIN * self._tol * f.rating_kva
                and abs(f.excess_kw) <= LOSS_TOLERANCE * f.loss_kw + 1e-18 * f.ceiling_kw
                and f.u_low <= self._u <= f.u_high
            )
            self.exact_seeds += 1
            return Verdict(
                later,
                Status.CONVERGED.value if close else None,
                True,
                self.exact_seeds <= P.get("seeds", 8),
                matters,
            )
        wrong = f.wrong_inverters + f.released + f.breached
        if wrong < self._fewest:
            self._fewest = wrong
        else:
            self._stalls += 1
        if self._stalls <= P.get("stalls", 6) and self._estimates < P.get("most", 30):
            return Verdict()
        return Verdict(later, None, False, False, True, 1 + (self.audits % 2 == 0))


def first_audit_round(depth: int) -> int:
    return 10 + int(depth * P.get("first", 0.25))
