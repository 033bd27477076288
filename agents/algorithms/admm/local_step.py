"""The minimisation step of ADMM in closed form.

A bus minimises its own cost (see `Site`) plus ρ/2·(copy − target)² for each copy that it keeps.
Let λ be the multiplier of its flow balance and m that of its voltage equation. Every copy is
linear in the two:

    Q_child = target − λ/ρ          Q = (ρ·target + λ + g·m) / (ρ + 2r)
    U_parent = target − ratio·m/ρ

Between the voltage limits m is linear in U, and at a limit U is known. Either way m drops out,
which leaves one equation in λ and q. The cost is convex in U, so a limit binds exactly when the
answer without limits breaks it.

The equations have no branch, so they also run on arrays with an entry for each bus.
"""

from typing import Any

from agents.model.site import Site


class LocalProblem:
    """A bus's minimisation, with all that stays the same from round to round worked out once.

    A `give` is how far a copy yields to a unit of its multiplier.
    """

    def __init__(
        self,
        site: Site,
        rho_q: float,
        rho_u: float,
        children_give: float,
        children_rho_u: float,
        slope: float = 0.0,
    ) -> None:
        """The penalties are those of the line from the parent; an infinite `rho_u` pins U_parent.

        The next two are sums over the children, of 1/ρ_Q and of ρ_U. The cost gains
        `slope`·Q, which is what the other phases' flows add to the loss.
        """
        _, self.g, self.ratio, self.rise, self.load_kvar, *bounds = site
        self.low_kvar, self.high_kvar, self.price, _, self.u_min, self.u_max = bounds
        self.rho_q, self.rho_u, self.slope = rho_q, rho_u, slope
        self.give = give = 1.0 / (rho_q + 2.0 * site.r)
        self.coupling = site.g * give
        parent_give = site.ratio * site.ratio / rho_u
        self.u_give = u_give = parent_give + site.g * self.coupling
        self.stiffness = stiffness = children_rho_u + site.weight
        self.damping = 1.0 / (1.0 + stiffness * u_give)
        # Of all the flows together: without the voltage, with a free one, and with one at a limit.
        self.plain_give = children_give + give
        self.free_give = children_give + give * (1.0 + stiffness * parent_give) * self.damping
        self.held_give = children_give + self.quotient(give * parent_give, u_give)
        self._can_hold, self._has_price = u_give != 0.0, self.any(self.price)

    def solve_with_voltage(
        self, target_kvar: float, target_u: float, children_kvar: float, children_pull: float
    ) -> tuple[float, float, float, float, float]:
        """Returns q, λ, Q, U_parent and U. The children's sums are of target_Q and ρ_U·target_U."""
        coupling, u_give, stiffness = self.coupling, self.u_give, self.stiffness
        rest_kvar = (self.rho_q * target_kvar - self.slope) * self.give
        rest_u = self.ratio * target_u + self.rise - self.g * rest_kvar
        demand_kvar = self.load_kvar + children_kvar - rest_kvar

        rest_m = (stiffness * rest_u - children_pull) * self.damping
        q_kvar, lam = self._share_demand(demand_kvar - coupling * rest_m, self.free_give)
        m = rest_m - stiffness * self.damping * coupling * lam
        u = rest_u - coupling * lam - u_give * m

        binds = ((u < self.u_min) | (u > self.u_max)) & self._can_hold
        if self.any(binds):
            held_u = self.clip(u, self.u_min, self.u_max)
            rest_m = (rest_u - held_u) / u_give
            held_kvar, held_lam = self._share_demand(
                demand_kvar - coupling * rest_m, self.held_give
            )
            held = held_kvar, held_lam, rest_m - coupling * held_lam / u_give, held_u
            q_kvar, lam, m, u = self.choose(binds, held, (q_kvar, lam, m, u))
        flow_kvar, self.lam, self.m = rest_kvar + self.give * lam + coupling * m, lam, m
        return q_kvar, lam, flow_kvar, target_u - self.ratio * m / self.rho_u, u

    def solve_without_voltage(
        self, target_kvar: float, children_kvar: float
    ) -> tuple[float, float, float]:
        """Returns q, λ and Q."""
        rest_kvar = self.rho_q * target_kvar * self.give
        q_kvar, lam = self._share_demand(
            self.load_kvar + children_kvar - rest_kvar, self.plain_give
        )
        return q_kvar, lam, rest_kvar + self.give * lam

    def _share_demand(self, demand_kvar: float, give: float) -> tuple[float, float]:
        """Solve q + give·λ = demand for q and λ. The inverter works once |λ| reaches its price."""
        wanted_kvar = demand_kvar
        if self._has_price:
            cheaper_kvar = give * self.price
            wanted_kvar = demand_kvar - self.clip(demand_kvar, -cheaper_kvar, cheaper_kvar)
        q_kvar = self.clip(wanted_kvar, self.low_kvar, self.high_kvar)
        return q_kvar, self.quotient(demand_kvar - q_kvar, give)

    # All that differs on arrays, where a subclass replaces it.

    any: Any = bool
    # Between a value for each line to a child and one for each bus, which are alike here.
    sum_by_bus: Any = float
    by_line: Any = float

    def clip(self, x: Any, low: Any, high: Any) -> Any:
        return high if x > high else low if x < low else x

    def choose(self, condition: Any, these: tuple[Any, ...], those: tuple[Any, ...]) -> Any:
        return these if condition else those

    def quotient(self, a: Any, b: Any) -> Any:
        """Zero where b is."""
        return a / b if b else 0.0
