"""One line's part in the Newton system: eliminate it going up, and solve it coming down.

The line delivers s = (p, q) at the squared voltage v, with σ = s/v and ζ = (r, x). It takes
S = s + ζℓ from its parent at u = v + 2ζ·s + |ζ|²ℓ, where ℓ = |s|²/v. Λ = (π, λ) are the prices of
real and reactive power at this bus, and Π those at the parent. In the variable y = ds − σ·dv, which
keeps ℓ's curvature diagonal, and with U = du/γ:

    dv = U − g·y                      γ = |1 + ζσ|²,  g = 2(ζ + |ζ|²σ)/γ
    dS = By + kU                      k = σ + ζ|σ|²,  B = I + 2ζσᵀ − kgᵀ
    Λ  = BᵀΠ + 2rσ + wy − gn          w = 2ω/v, where ω is the price of ℓ
    n  = m − Λ·σ + r|σ|²              the marginal cost of v at fixed y

LinDistFlow is the case σ = 0, w = 2r, with 2rs in place of 2rσ. Every unknown is a change from
the present point, so that each round trip also corrects the rounding errors of the last.
"""

import math

from protocol.local import BusData

# P, Q, m, a_pp, a_pq, a_qq, b_p, b_q and c, as in `SweepUp`.
Response = tuple[float, float, float, float, float, float, float, float, float]

# Of a sum, as a share of its terms.
ROUNDING = 1e-14
# Where more loss would pay, as under an upper limit, this share of 2r stands in for w.
LEAST_CURVATURE = 0.01
# An early step can be wild, and the next one must still start from a voltage that makes sense.
LONGEST_STEP, HIGHEST_V_SQ = 0.25, 4.0


class Line:
    """The voltage and the prices at both ends of the line that feeds a bus."""

    def __init__(self, bus: BusData, lossy: bool) -> None:
        self.r, self.x, self.ratio = bus.r_pu_per_kw, bus.x_pu_per_kvar, bus.ratio_sq
        self.lossy = lossy
        self.pi = self.lam = self.m = self.parent_pi = self.parent_lam = 0.0
        self.v, self.parent_v = 1.0, 1.0 / bus.ratio_sq
        # What `eliminate` finds out about the present point.
        self.present = (0.0, 0.0, 0.0)  # P, Q and m at the parent's end
        self.curvature = 0.0  # |w|
        self.flow_error = self.price_error = self.drift = 0.0  # of q, λ and v
        self._factors: tuple[float, ...] = ()

    @property
    def point(self) -> tuple[float, ...]:
        return self.v, self.pi, self.lam, self.m, self.parent_v, self.parent_pi, self.parent_lam

    @point.setter
    def point(self, values: tuple[float, ...]) -> None:
        self.v, self.pi, self.lam, self.m, self.parent_v, self.parent_pi, self.parent_lam = values

    def eliminate(self, p: float, q: float, below: Response) -> Response:
        """Pass on the response of the bus and its subtrees, which now draw p and q."""
        p_below, q_below, m_below, a_pp, a_pq, a_qq, b_p, b_q, c = below
        r, x, v, n = self.r, self.x, self.v, self.m
        parent_pi, parent_lam = self.parent_pi, self.parent_lam
        z_sq = r * r + x * x

        if self.lossy:
            s_p, s_q = p / v, q / v
            s_sq = s_p * s_p + s_q * s_q
            gamma = 1.0 + 2.0 * (r * s_p + x * s_q) + z_sq * s_sq
            g_p, g_q = 2.0 * (r + z_sq * s_p) / gamma, 2.0 * (x + z_sq * s_q) / gamma
            k_p, k_q = s_p + r * s_sq, s_q + x * s_sq
            B_pp, B_pq = 1.0 + 2.0 * r * s_p - k_p * g_p, 2.0 * r * s_q - k_p * g_q
            B_qp, B_qq = 2.0 * x * s_p - k_q * g_p, 1.0 + 2.0 * x * s_q - k_q * g_q
            n += r * s_sq - self.pi * s_p - self.lam * s_q
            m_sent = (n + k_p * parent_pi + k_q * parent_lam) / gamma
            w = 2.0 * (r + r * parent_pi + x * parent_lam - z_sq * m_sent) / v
            slope_p, slope_q = 2.0 * r * s_p, 2.0 * r * s_q
        else:
            s_p = s_q = s_sq = k_p = k_q = B_pq = B_qp = 0.0
            gamma = B_pp = B_qq = 1.0
            g_p, g_q, m_sent, w = 2.0 * r, 2.0 * x, n, 2.0 * r
            slope_p, slope_q = w * p, w * q
        self.curvature = abs(w)
        if w < 0.0:
            w = LEAST_CURVATURE * 2.0 * abs(r)

        # What the equations miss by.
        ell = s_sq * v
        miss_u = (self.ratio * self.parent_v - v - 2.0 * (r * p + x * q) - z_sq * ell) / gamma
        miss_pi = B_pp * parent_pi + B_qp * parent_lam + slope_p - g_p * n - self.pi
        miss_lam = B_pq * parent_pi + B_qq * parent_lam + slope_q - g_q * n - self.lam
        d_p, d_q, e = p_below - p, q_below - q, m_below - self.m
        b_p, b_q = b_p - s_p, b_q - s_q

        # Add the cost w|y|²/2, which multiplies the response by N = (I + wA)⁻¹.
        det = a_pp * a_qq - a_pq * a_pq
        if det < 0.0:
            det = 0.0
        pivot = 1.0 + w * (a_pp + a_qq + w * det)
        N_pp, N_pq, N_qq = (1.0 + w * a_qq) / pivot, -w * a_pq / pivot, (1.0 + w * a_pp) / pivot
        a_pp, a_pq, a_qq = (a_pp + w * det) / pivot, a_pq / pivot, (a_qq + w * det) / pivot
        f_p, f_q = N_pp * b_p + N_pq * b_q, N_pq * b_p + N_qq * b_q
        y_p = N_pp * d_p + N_pq * d_q - a_pp * miss_pi - a_pq * miss_lam
        y_q = N_pq * d_p + N_qq * d_q - a_pq * miss_pi - a_qq * miss_lam
        rest_pi, rest_lam = miss_pi + w * d_p, miss_lam + w * d_q
        c += w * (b_p * f_p + b_q * f_q)
        e += f_p * rest_pi + f_q * rest_lam

        # Close the loop through the voltage drop, first for a parent that stays as it is.
        h_p, h_q = a_pp * g_p + a_pq * g_q, a_pq * g_p + a_qq * g_q
        alpha, t = g_p * h_p + g_q * h_q, 1.0 + g_p * f_p + g_q * f_q
        delta = t * t + alpha * c
        push = miss_u - g_p * y_p - g_q * y_q
        dv, dn = (t * push - alpha * e) / delta, (c * push + t * e) / delta
        y_p, y_q = y_p + h_p * dn + f_p * dv, y_q + h_q * dn + f_q * dv
        # Written with det A, so that a stiff limit (a huge c) cancels no digits.
        stiff, t_sq = c * det / pivot, t * t
        A_pp = (t_sq * a_pp + stiff * g_q * g_q - f_p * (2.0 * t * h_p - alpha * f_p)) / delta
        A_qq = (t_sq * a_qq + stiff * g_p * g_p - f_q * (2.0 * t * h_q - alpha * f_q)) / delta
        A_pq = (
            t_sq * a_pq - stiff * g_p * g_q - t * (h_p * f_q + h_q * f_p) + alpha * f_p * f_q
        ) / delta
        F_p, F_q = (c * h_p + t * f_p) / delta, (c * h_q + t * f_q) / delta

        self._factors = (
            B_pp, B_pq, B_qp, B_qq, gamma, g_p, g_q, s_p, s_q, w * b_p, w * b_q,
            N_pp, N_pq, N_qq, rest_pi, rest_lam, h_p, h_q, f_p, f_q, alpha, t, c, delta, dv, dn,
        )  # fmt: skip
        self.present = sent_p, sent_q, sent_m = p + r * ell, q + x * ell, self.ratio * m_sent
        self.flow_error, self.drift = abs(y_q), abs(miss_u) + abs(dv)
        self.price_error = abs(miss_lam) - ROUNDING * (abs(parent_lam) + abs(g_q * n))

        # Change from y and U to the parent's S and v.
        BA_pp, BA_pq = B_pp * A_pp + B_pq * A_pq, B_pp * A_pq + B_pq * A_qq
        BA_qp, BA_qq = B_qp * A_pp + B_qq * A_pq, B_qp * A_pq + B_qq * A_qq
        gain = self.ratio / gamma
        return (
            sent_p + B_pp * y_p + B_pq * y_q + k_p * miss_u,
            sent_q + B_qp * y_p + B_qq * y_q + k_q * miss_u,
            sent_m + gain * dn,
            BA_pp * B_pp + BA_pq * B_pq,
            BA_pp * B_qp + BA_pq * B_qq,
            BA_qp * B_qp + BA_qq * B_qq,
            gain * (B_pp * F_p + B_pq * F_q + k_p),
            gain * (B_qp * F_p + B_qq * F_q + k_q),
            gain * gain * c / delta,
        )

    def substitute(self, d_pi: float, d_lam: float, d_v: float) -> tuple[float, float, float]:
        """Take the step that follows from the parent's. Returns this bus's dπ, dλ and dv."""
        (
            B_pp, B_pq, B_qp, B_qq, gamma, g_p, g_q, s_p, s_q, wb_p, wb_q,
            N_pp, N_pq, N_qq, rest_pi, rest_lam, h_p, h_q, f_p, f_q, alpha, t, c, delta, dv, dn,
        ) = self._factors  # fmt: skip
        d_pi, d_lam = B_pp * d_pi + B_qp * d_lam, B_pq * d_pi + B_qq * d_lam
        push = self.ratio * d_v / gamma + h_p * d_pi + h_q * d_lam
        pull = f_p * d_pi + f_q * d_lam
        dv += (t * push - alpha * pull) / delta
        dn += (c * push + t * pull) / delta
        d_pi += rest_pi - g_p * dn + wb_p * dv
        d_lam += rest_lam - g_q * dn + wb_q * dv
        d_pi, d_lam = N_pp * d_pi + N_pq * d_lam, N_pq * d_pi + N_qq * d_lam
        self.pi += d_pi
        self.lam += d_lam
        if self.lossy and abs(dv) > LONGEST_STEP * self.v:
            self.v = min(self.v * (1.0 + math.copysign(LONGEST_STEP, dv)), HIGHEST_V_SQ)
        else:
            self.v += dv
        self.m += dn + s_p * d_pi + s_q * d_lam
        return d_pi, d_lam, dv
