"""What one end of a line keeps from round to round."""

from dataclasses import dataclass


@dataclass(slots=True)
class Edge:
    """A line's shared variables and penalties, and this end's multipliers divided by the latter.

    With the barrier, both ends compute the same shared values and opposite multipliers.
    """

    q_kvar: float  # the flow into the line
    u: float  # v² − 1 at the parent's end
    rho_q: float
    rho_u: float
    dual_kvar: float = 0.0
    dual_u: float = 0.0
