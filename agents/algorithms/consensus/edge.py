"""What one end of a line keeps from round to round."""

from dataclasses import dataclass


@dataclass(slots=True)
class Edge:
    """The line's shared variables, its penalties, and this end's multipliers divided by them.

    Both ends compute the same shared values and opposite multipliers.
    """

    q_kvar: float  # the flow into the line
    u: float  # v² − 1 at the parent's end
    rho_q: float
    rho_u: float
    dual_kvar: float = 0.0
    dual_u: float = 0.0

    def retune(self, rho_q: float, rho_u: float) -> None:
        """Change the penalties and keep the multipliers."""
        self.dual_kvar *= self.rho_q / rho_q
        self.dual_u *= self.rho_u / rho_u
        self.rho_q, self.rho_u = rho_q, rho_u
