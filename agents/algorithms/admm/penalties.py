"""The penalties (ρ_Q, ρ_U) of one line, in kW per kvar² and kW per pu².

Both ends of the line compute them, from the same numbers.
"""

import math

from agents.model.survey import SurveyedLine
from protocol.local import Rules

# ρ_Q is this many times R/√depth. With half as much, one draw in ten of the paper's case 1 takes
# over 300 rounds, since few of its inverters are free; with more, cases 3 and 4 slow down.
FLOW_FACTOR = 2.0
# ρ_U is this many times √lines × the loss's own curvature in the voltage. Less slows the worst
# draws of case 6, and more slows case 7.
VOLTAGE_FACTOR = 0.8
# Bounds the ratio of a path's resistance and reactance, either of which may be zero.
LEAST_RATIO = 0.01


def per_paper_unit(v_nom_kv: float) -> float:
    """The paper's 1/V₀² in kW per kvar². Its ρ and α are in this unit, and so act like ohms."""
    return 1.0 / (1000.0 * v_nom_kv**2)


def penalties_of(line: SurveyedLine, rules: Rules) -> tuple[float, float]:
    """Those that the rules give, or else from the longest path through the line."""
    above, below = line
    unit_q = per_paper_unit(below.v_nom_kv)
    unit_u = unit_q * (100.0 * below.v_nom_kv**2) ** 2  # the paper counts U in kV² × 100
    rho_q, rho_u = unit_q, unit_u
    if not rules.paper_settings:
        path_r = max(above.r + below.r, above.least_r)
        lines = above.depth + below.depth
        rho_q, rho_u = path_penalties(path_r, above.x + below.x, lines, above.feeder_depth)
    return (
        rho_q if rules.rho_q is None else rules.rho_q * unit_q,
        rho_u if rules.rho_u is None else rules.rho_u * unit_u,
    )


def path_penalties(r: float, x: float, lines: int, feeder_depth: int) -> tuple[float, float]:
    """Those of a line whose longest path has this impedance and so many lines."""
    rho_q = FLOW_FACTOR * r / math.sqrt(feeder_depth)
    return rho_q, VOLTAGE_FACTOR * math.sqrt(lines) * _voltage_stiffness(r, x)


def _voltage_stiffness(r: float, x: float) -> float:
    """The curvature of the loss in the voltage at the end of a path, if its flow is free."""
    r = max(r, LEAST_RATIO * x)
    x = max(x, LEAST_RATIO * r)
    return r / (2.0 * x * x)
