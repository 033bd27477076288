"""One leg of a device, and its term in the Lagrangian.

With w across the leg and μ the price of its current, the term is Re(conj(μ)·y·w). The admittance
y is a function of ρ = |w|². A complex number here stands for a pair of real ones, so a gradient is
∂/∂real + j·∂/∂imag.
"""

import math

from protocol.three_phase import Device, Piece

# Newton's steps would cycle around a law's corner. So within this distance of one the slope is a
# blend of both sides. The current itself stays exact.
BLEND_U = 0.005
# A dead leg counts as having this voltage, at which every law is an impedance.
LEAST_U = 1e-9

# A function of ρ, its first two derivatives, and what a blended corner adds to the second.
Jet = tuple[complex, complex, complex, complex]
Rows = tuple[tuple[float, float, float, float], ...]


def admittances(device: Device, w: complex, blends_below: bool = True) -> tuple[Jet, Jet]:
    """The leg's y for each kW, and for each kvar, that the whole device draws.

    Where a load's own power is the objective, a corner below 1 pu is concave, so nothing cycles
    there. It is also just where the optimum lies, which a blend would move.
    """
    law, base_sq = device.law, device.base_pu**2
    u = max(abs(w) / device.base_pu, LEAST_U)
    index = len(law) - 1
    while u <= law[index].above:
        index -= 1
    jets = _in_u_sq(law[index], u)
    for other, corner in (index - 1, index), (index + 1, index + 1):
        if 0 < corner < len(law) and abs(past := u - law[corner].above) < BLEND_U:
            if law[corner].above < 1.0 and not blends_below:
                break
            weight = 0.5 - 0.5 * abs(past) / BLEND_U
            rise = (other - index) * 0.25 / (BLEND_U * u)
            jets = [
                (own[0], own[1] + weight * (far[1] - own[1]), own[2], rise * (far[1] - own[1]))
                for own, far in zip(jets, _in_u_sq(law[other], u), strict=True)
            ]
            break
    (p, p_slope, p_bend, p_corner), (q, q_slope, q_bend, q_corner) = jets
    unit = 1.0 / (len(device.legs) * base_sq)
    slope, bend = unit / base_sq, unit / (base_sq * base_sq)
    return (
        (p * unit, p_slope * slope, p_bend * bend, p_corner * bend),
        (-1j * q * unit, -1j * q_slope * slope, -1j * q_bend * bend, -1j * q_corner * bend),
    )


def gradient(y: Jet, w: complex, price: complex) -> tuple[float, float, float, float]:
    """By w and by μ. The latter is the leg's current."""
    by_w = price * y[0].conjugate() + 2.0 * w * (y[1] * price.conjugate() * w).real
    current = y[0] * w
    return by_w.real, by_w.imag, current.real, current.imag


def hessian(y: Jet, w: complex, price: complex) -> Rows:
    value, slope, bend, corner = y
    priced, a, b = price.conjugate() * w, w.real, w.imag
    level = 2.0 * (slope * priced).real
    # No minimum lies on a concave corner, and its curvature would only call for damping.
    curvature = (bend * priced).real + max((corner * priced).real, 0.0)
    tilt = 2.0 * (price * slope.conjugate() + w * curvature)
    ab = tilt.real * b + tilt.imag * a
    # How the current answers the real and the imaginary part of w.
    by_a, by_b = value + 2.0 * slope * w * a, 1j * value + 2.0 * slope * w * b
    return (
        (level + 2.0 * tilt.real * a, ab, by_a.real, by_a.imag),
        (ab, level + 2.0 * tilt.imag * b, by_b.real, by_b.imag),
        (by_a.real, by_b.real, 0.0, 0.0),
        (by_a.imag, by_b.imag, 0.0, 0.0),
    )


def _in_u_sq(piece: Piece, u: float) -> list[tuple[float, float, float, float]]:
    """S/u² for P and for Q, with derivatives by u², away from any corner."""
    p = p_slope = p_bend = q = q_slope = q_bend = 0.0
    for p_share, q_share, exponent in piece.terms:
        power = 0.5 * exponent - 1.0
        value = math.pow(u, exponent - 2.0)
        slope = power * value / (u * u)
        bend = (power - 1.0) * slope / (u * u)
        p, p_slope, p_bend = p + p_share * value, p_slope + p_share * slope, p_bend + p_share * bend
        q, q_slope, q_bend = q + q_share * value, q_slope + q_share * slope, q_bend + q_share * bend
    return [(p, p_slope, p_bend, 0.0), (q, q_slope, q_bend, 0.0)]
