"""The penalties (ρ_Q, ρ_U) of one line, in kW per kvar² and kW per pu².

Both ends of the line compute them, from the same numbers.
"""

import math

from agents.algorithms.consensus.findings import Estimate
from agents.model.survey import Line, voltage_stiffness
from protocol.local import Rules

# Curvature cannot show a cost that is nearly linear, such as a price behind a lossless line. So
# each audit that finds little progress moves on to the next of these factors on (ρ_Q, ρ_U).
RETRIES = (
    (1.0, 1.0),
    (0.03, 1.0),
    (1.0, 100.0),
    (1e-3, 1e-3),
    (30.0, 30.0),
    (1e-3, 1.0),
    (1.0, 1e4),
    (1e-6, 1e-6),
)


def per_paper_unit(v_nom_kv: float) -> float:
    """The paper's 1/V₀² in kW per kvar². Its ρ and α are in this unit, and so act like ohms."""
    return 1.0 / (1000.0 * v_nom_kv**2)


def initial(line: Line, rules: Rules) -> tuple[float, float]:
    """Those that the rules give, or else from the longest path through the line."""
    above, below = line
    unit_q = per_paper_unit(below.v_nom_kv)
    unit_u = unit_q * (100.0 * below.v_nom_kv**2) ** 2  # the paper counts U in kV² × 100
    rho_q, rho_u = unit_q, unit_u
    if not rules.paper_settings:
        rho_q = max(above.r + below.r, above.least_r) / math.sqrt(above.feeder_depth)
        rho_u = _path_stiffness(line)
    return (
        rho_q if rules.rho_q is None else rules.rho_q * unit_q,
        rho_u if rules.rho_u is None else rules.rho_u * unit_u,
    )


def matched(line: Line, estimate: Estimate, slow_audits: int) -> tuple[float, float]:
    """From the curvature of the cost on either side of the line, at the optimum's active set.

    Like a matched termination, such a penalty absorbs an error instead of reflecting it.
    """
    above, below = line
    below_z = 1.0 / estimate.a if estimate.a else math.inf
    softer, stiffer = sorted((estimate.z, below_z))
    # A side that is far stiffer than its wires has no say in the flow, so the other is matched.
    wires_r = (above.r if estimate.z > below_z else below.r) + above.least_r
    mean = softer if stiffer > 4.0 * wires_r else 0.5 * (softer + stiffer)
    rho_q = max(min(mean, 2.0 * (above.r + below.r)), 0.5 * above.least_r)

    in_series = estimate.c / (1.0 + estimate.y * estimate.c)
    usual = _path_stiffness(line)
    rho_u = min(max(in_series, 0.01 * usual), 1e4 * usual)

    factor_q, factor_u = RETRIES[slow_audits % len(RETRIES)]
    return factor_q * rho_q, factor_u * rho_u


def _path_stiffness(line: Line) -> float:
    above, below = line
    return voltage_stiffness(above.r + below.r, above.x + below.x, above.least_r)
