"""The penalties of one line. Both of its ends compute them, from the same numbers."""

import math

from agents.algorithms.consensus.audit import Estimate
from agents.algorithms.consensus.findings import P
from agents.algorithms.consensus.survey import Line, voltage_stiffness


def paper_rho_q(rho: float, v_nom_kv: float) -> float:
    """From units of 1/V₀², with Q in kvar and r in ohm, to kW per kvar²."""
    return rho / (1000.0 * v_nom_kv**2)


def paper_rho_u(rho: float, v_nom_kv: float) -> float:
    """From units of 1/V₀², with U in kV² × 100, to kW per pu²."""
    return paper_rho_q(rho, v_nom_kv) * (100.0 * v_nom_kv**2) ** 2


def surveyed_rho_q(line: Line) -> float:
    above, below = line
    path_r = max(above.r + below.r, above.least_r)
    return P.get("q0", 1.0) * path_r / math.sqrt(above.feeder_depth)


def surveyed_rho_u(line: Line) -> float:
    above, below = line
    return P.get("u0", 1.0) * voltage_stiffness(above.r + below.r, above.x + below.x, above.least_r)


def matched_rho_q(line: Line, estimate: Estimate) -> float:
    above, below = line
    slope = estimate.slope_above + min(estimate.slope_below, 2.0 * below.r)
    return P.get("q1", 0.5) * max(slope, above.least_r)
