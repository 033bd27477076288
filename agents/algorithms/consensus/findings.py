"""The messages of an audit: findings go up the tree, and a verdict and an estimate come down."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from agents.algorithms.consensus.elimination import Response
from protocol.codec import wire


@wire
class Findings(NamedTuple):
    """A subtree's report on the last estimate, and its part in the next."""

    wrong: int = 0  # guesses that the estimate contradicts
    yielding: int = 0  # springs that let a voltage past its limit
    voltage_costs: int = 0  # buses at a limit or with a voltage weight
    fraction: float = math.inf  # of the way to the estimate, before a guess must change
    # The setpoints under audit, against the estimate.
    error_kvar: float = 0.0
    rating_kva: float = 0.0
    excess_kw: float = 0.0
    cost_kw: float = 0.0
    breach_u: float = 0.0
    # The proof of infeasibility: the springs' energy against the most that setpoints can cost.
    strain_kw: float = 0.0
    ceiling_kw: float = 0.0
    reach_kvar: float = 0.0
    # The flow at the setpoints under audit, and the `Response` for the next estimate.
    flow_kvar: float = 0.0
    a: float = 0.0
    b: float = 0.0
    c: float = 0.0
    d: float = 0.0
    e: float = 0.0

    @property
    def response(self) -> Response:
        return Response(self.a, self.b, self.c, self.d, self.e)

    def with_line(self, flow_kvar: float, response: Response) -> "Findings":
        a, b, c, d, e = response
        return self._replace(flow_kvar=flow_kvar, a=a, b=b, c=c, d=d, e=e)


def total(parts: Sequence[Findings]) -> Findings:
    if len(parts) < 2:
        return parts[0] if parts else Findings()
    return Findings._make(map(sum, zip(*parts, strict=True)))._replace(
        fraction=min(part.fraction for part in parts),
        breach_u=max(part.breach_u for part in parts),
    )


@wire
class Verdict(NamedTuple):
    """What the substation makes of the findings. Unless it ends the audit, another pass follows."""

    # The springs from now on, in units of the feeder's own stiffness.
    stiffness: float
    # True: report how far each guess holds, and leave it as it is.
    careful: bool = False
    # Move this share of the way to the last estimate. None: a new estimate follows.
    step: float | None = None

    ends_audit: bool = False
    status: str | None = None  # None: go on to `next_audit_round`
    next_audit_round: int = 0
    exact: bool = False  # the last estimate is the optimum
    voltage_matters: bool = False
    exact_audits: int = 0
    slow_audits: int = 0  # those of them that found the error not yet halved


@wire
class Estimate(NamedTuple):
    """The solution for the present guess, at the parent's end of one line."""

    lam: float
    u: float
    voltage_price: float
    # The voltage at the setpoints under audit.
    present_u: float
    # The `Supply` above the line, and the curvatures of the `Response` below it.
    z: float
    s: float
    y: float
    a: float
    c: float
