"""The minimisation step of ADMM in closed form.

A bus minimises its own cost (see `Site`) plus ρ/2·(copy − target)² for each copy that it keeps.
Let λ be the multiplier of its flow balance and m that of its voltage equation. Every copy is
linear in the two:

    Q_child = target − λ/ρ          Q = (ρ·target + λ + g·m) / (ρ + 2r)
    U_parent = target − ratio·m/ρ

Between the voltage limits m is linear in U, and at a limit U is known. Either way m drops out,
which leaves one equation in λ and q. The cost is convex in U, so a limit binds exactly when the
answer without limits breaks it.
"""

from agents.model.site import Site


def solve_with_voltage(
    site: Site,
    rho_q: float,
    target_kvar: float,
    rho_u: float,
    target_u: float,
    children_give: float,
    children_kvar: float,
    children_rho_u: float,
    children_pull: float,
) -> tuple[float, float, float, float, float]:
    """Returns q, λ, Q, U_parent and U.

    The first four numbers belong to the line from the parent, where an infinite `rho_u` pins
    U_parent. The last four are sums over the children: 1/ρ_Q, target_Q, ρ_U and ρ_U·target_U.
    """
    r, g, ratio, rise, load_kvar, low_kvar, high_kvar, price, weight, u_min, u_max = site
    give = 1.0 / (rho_q + 2.0 * r)
    rest_kvar = rho_q * target_kvar * give
    rest_u = ratio * target_u + rise - g * rest_kvar
    coupling = g * give
    parent_give = ratio * ratio / rho_u
    u_give = parent_give + g * coupling
    demand_kvar = load_kvar + children_kvar - rest_kvar

    stiffness = children_rho_u + weight
    damping = 1.0 / (1.0 + stiffness * u_give)
    rest_m = (stiffness * rest_u - children_pull) * damping
    q_kvar, lam = share_demand(
        demand_kvar - coupling * rest_m,
        children_give + give * (1.0 + stiffness * parent_give) * damping,
        low_kvar,
        high_kvar,
        price,
    )
    m = rest_m - stiffness * damping * coupling * lam
    u = rest_u - coupling * lam - u_give * m

    if (u < u_min or u > u_max) and u_give:
        u = u_min if u < u_min else u_max
        rest_m = (rest_u - u) / u_give
        q_kvar, lam = share_demand(
            demand_kvar - coupling * rest_m,
            children_give + give * parent_give / u_give,
            low_kvar,
            high_kvar,
            price,
        )
        m = rest_m - coupling * lam / u_give
    return q_kvar, lam, rest_kvar + give * lam + coupling * m, target_u - ratio * m / rho_u, u


def solve_without_voltage(
    site: Site, rho_q: float, target_kvar: float, children_give: float, children_kvar: float
) -> tuple[float, float, float]:
    """Returns q, λ and Q."""
    give = 1.0 / (rho_q + 2.0 * site.r)
    rest_kvar = rho_q * target_kvar * give
    q_kvar, lam = share_demand(
        site.load_kvar + children_kvar - rest_kvar,
        children_give + give,
        site.q_low_kvar,
        site.q_high_kvar,
        site.price,
    )
    return q_kvar, lam, rest_kvar + give * lam


def share_demand(
    demand_kvar: float, give: float, low_kvar: float, high_kvar: float, price: float
) -> tuple[float, float]:
    """Solve q + give·λ = demand for q and λ. The inverter works once |λ| reaches its price."""
    cheaper_kvar = give * price
    if demand_kvar > cheaper_kvar:
        q_kvar = demand_kvar - cheaper_kvar
    elif demand_kvar < -cheaper_kvar:
        q_kvar = demand_kvar + cheaper_kvar
    else:
        q_kvar = 0.0
    q_kvar = low_kvar if q_kvar < low_kvar else high_kvar if q_kvar > high_kvar else q_kvar
    return q_kvar, (demand_kvar - q_kvar) / give if give else 0.0
