"""One line's part in the Newton system: eliminate it going up, and solve it coming down.

"One line" in docs/internals/sweep.md has the equations, and a table of these names. A name that
ends in `_p` or `_q` is one entry of a vector, and one that ends in two of those letters is an entry
of a 2 × 2 matrix. Every unknown is a change from the present point, so that each round trip also
corrects the rounding errors of the last.
"""

import math

from agents.algorithms.sweep.tuning import HIGHEST_V_SQ, LEAST_CURVATURE, LONGEST_V_STEP, ROUNDING
from protocol.local import BusData

# P, Q, m, a_pp, a_pq, a_qq, b_p, b_q and c, as in `SweepUp`.
Response = tuple[float, float, float, float, float, float, float, float, float]


class FeedingLine:
    """The voltage and the prices at both ends of the line that feeds a bus.

    With `convex`, a negative curvature is replaced, so that every pivot is positive.
    """

    __slots__ = (
        "_bent", "_load", "_loop", "_misses", "_tangent", "convex", "curvature", "drift",
        "flow_error", "lam", "lossy", "m", "parent_lam", "parent_pi", "parent_v", "pi", "present",
        "price_error", "r", "ratio", "switched_kvar", "v", "x", "z_sq",
    )  # fmt: skip

    def __init__(self, bus: BusData, lossy: bool, convex: bool) -> None:
        self.r, self.x, self.ratio = bus.r_pu_per_kw, bus.x_pu_per_kvar, bus.ratio_sq
        self.z_sq = self.r * self.r + self.x * self.x
        self.lossy, self.convex = lossy, convex
        self._load = (
            bus.p_net_kw, bus.q_load_kvar, bus.p_shunt_kw + bus.p_no_load_kw, bus.q_shunt_kvar,
            bus.p_no_load_kw, 0.5 * bus.v_weight_kw,
        )  # fmt: skip
        self.switched_kvar = 0.0  # a further shunt, which may change from step to step
        self.pi = self.lam = self.m = self.parent_pi = self.parent_lam = 0.0
        self.v, self.parent_v = 1.0, 1.0 / bus.ratio_sq
        # What `linearise` and `eliminate` find out about the present point.
        self.present = (0.0, 0.0, 0.0)  # P, Q and m at the parent's end
        self.curvature = 0.0  # w
        self.flow_error = self.price_error = self.drift = 0.0  # of q, λ and v
        self._tangent: tuple[float, ...] = ()
        self._misses: tuple[float, ...] = ()
        self._bent: tuple[float, ...] = ()
        self._loop: tuple[float, ...] = ()

    @property
    def point(self) -> tuple[float, ...]:
        return self.v, self.pi, self.lam, self.m, self.parent_v, self.parent_pi, self.parent_lam

    @point.setter
    def point(self, values: tuple[float, ...]) -> None:
        self.v, self.pi, self.lam, self.m, self.parent_v, self.parent_pi, self.parent_lam = values

    def load(self) -> tuple[float, float, float, float, float, float]:
        """P, Q, m, b_p, b_q and c of the bus's load, shunts and voltage weight."""
        p_net, q_load, p_shunt, q_shunt, p_no_load, half_weight = self._load
        v, q_shunt = self.v, q_shunt + self.switched_kvar
        m = half_weight * (v - 1.0)
        if not self.lossy:
            return p_net + p_shunt, q_load + q_shunt, m, 0.0, 0.0, half_weight
        m += self.pi * p_shunt + self.lam * q_shunt + p_no_load
        return p_net + p_shunt * v, q_load + q_shunt * v, m, p_shunt, q_shunt, half_weight

    @property
    def miss_sq(self) -> float:
        """How far the voltage drop is from its equation."""
        return self._misses[2]

    def linearise(self, p: float, q: float) -> None:
        """Equations (1) to (4) where the line delivers p and q, and what they miss by."""
        r, x, z_sq, v, n = self.r, self.x, self.z_sq, self.v, self.m
        parent_pi, parent_lam = self.parent_pi, self.parent_lam
        if self.lossy:
            sigma_p, sigma_q = p / v, q / v
            sigma_sq = sigma_p * sigma_p + sigma_q * sigma_q
            gamma = 1.0 + 2.0 * (r * sigma_p + x * sigma_q) + z_sq * sigma_sq
            drop_p, drop_q = 2.0 * (r + z_sq * sigma_p) / gamma, 2.0 * (x + z_sq * sigma_q) / gamma
            draw_p, draw_q = sigma_p + r * sigma_sq, sigma_q + x * sigma_sq
            loss_p, loss_q = 2.0 * r * sigma_p, 2.0 * r * sigma_q
            B_pp, B_pq = 1.0 + loss_p - draw_p * drop_p, loss_q - draw_p * drop_q
            B_qp = 2.0 * x * sigma_p - draw_q * drop_p
            B_qq = 1.0 + 2.0 * x * sigma_q - draw_q * drop_q
            n += r * sigma_sq - self.pi * sigma_p - self.lam * sigma_q
            m_sent = (n + draw_p * parent_pi + draw_q * parent_lam) / gamma
            self.curvature = 2.0 * (r + r * parent_pi + x * parent_lam - z_sq * m_sent) / v
        else:
            sigma_p = sigma_q = sigma_sq = draw_p = draw_q = B_pq = B_qp = 0.0
            gamma = B_pp = B_qq = 1.0
            drop_p, drop_q, m_sent = 2.0 * r, 2.0 * x, n
            loss_p, loss_q, self.curvature = drop_p * p, drop_p * q, drop_p
        self._tangent = (
            sigma_p, sigma_q, gamma, drop_p, drop_q, draw_p, draw_q, B_pp, B_pq, B_qp, B_qq,
        )  # fmt: skip

        ell = sigma_sq * v
        miss_u = (self.ratio * self.parent_v - v - 2.0 * (r * p + x * q) - z_sq * ell) / gamma
        miss_pi = B_pp * parent_pi + B_qp * parent_lam + loss_p - drop_p * n - self.pi
        miss_lam = B_pq * parent_pi + B_qq * parent_lam + loss_q - drop_q * n - self.lam
        self._misses = p, q, miss_u, miss_pi, miss_lam
        self.present = p + r * ell, q + x * ell, self.ratio * m_sent
        self.price_error = abs(miss_lam) - ROUNDING * (abs(parent_lam) + abs(drop_q * n))

    def eliminate(self, below: Response) -> Response:
        """The response of the bus and its subtrees, as the parent sees it through the line."""
        sigma_p, sigma_q, gamma, drop_p, drop_q, draw_p, draw_q, B_pp, B_pq, B_qp, B_qq = (
            self._tangent
        )
        p, q, miss_u, miss_pi, miss_lam = self._misses
        p_below, q_below, m_below, a_pp, a_pq, a_qq, b_p, b_q, c = below

        # Equation (5): the same response, in y and as changes.
        short_p, short_q, short_n = p_below - p, q_below - q, m_below - self.m
        b_p, b_q = b_p - sigma_p, b_q - sigma_q

        # Equation (6): the cost w|y|²/2 multiplies it by N = (I + wA)⁻¹.
        w, det = self.curvature, a_pp * a_qq - a_pq * a_pq
        if self.convex:
            w = LEAST_CURVATURE * 2.0 * abs(self.r) if w < 0.0 else w
            det = 0.0 if det < 0.0 else det
        pivot = 1.0 + w * (a_pp + a_qq + w * det)
        N_pp, N_pq, N_qq = (1.0 + w * a_qq) / pivot, -w * a_pq / pivot, (1.0 + w * a_pp) / pivot
        a_pp, a_pq, a_qq = (a_pp + w * det) / pivot, a_pq / pivot, (a_qq + w * det) / pivot
        Nb_p, Nb_q = N_pp * b_p + N_pq * b_q, N_pq * b_p + N_qq * b_q
        y_p = N_pp * short_p + N_pq * short_q - a_pp * miss_pi - a_pq * miss_lam
        y_q = N_pq * short_p + N_qq * short_q - a_pq * miss_pi - a_qq * miss_lam
        rest_pi, rest_lam = miss_pi + w * short_p, miss_lam + w * short_q
        c += w * (b_p * Nb_p + b_q * Nb_q)
        short_n += Nb_p * rest_pi + Nb_q * rest_lam
        self._bent = pivot, N_pp, N_pq, N_qq, rest_pi, rest_lam, w * b_p, w * b_q

        # Equation (7): close the loop through the voltage drop, for a parent that stays as it is.
        Ag_p, Ag_q = a_pp * drop_p + a_pq * drop_q, a_pq * drop_p + a_qq * drop_q
        give, gain = drop_p * Ag_p + drop_q * Ag_q, 1.0 + drop_p * Nb_p + drop_q * Nb_q
        loop = gain * gain + give * c
        push = miss_u - drop_p * y_p - drop_q * y_q
        dv, dn = (gain * push - give * short_n) / loop, (c * push + gain * short_n) / loop
        y_p, y_q = y_p + Ag_p * dn + Nb_p * dv, y_q + Ag_q * dn + Nb_q * dv
        self._loop = c, loop, give, gain, Ag_p, Ag_q, Nb_p, Nb_q, dv, dn
        self.flow_error, self.drift = abs(y_q), abs(miss_u) + abs(dv)

        # Equation (8): how y answers a parent that moves. With det A, a huge c cancels no digits.
        stiff, gain_sq, twice = c * det / pivot, gain * gain, 2.0 * gain
        A_pp = gain_sq * a_pp + stiff * drop_q * drop_q - Nb_p * (twice * Ag_p - give * Nb_p)
        A_qq = gain_sq * a_qq + stiff * drop_p * drop_p - Nb_q * (twice * Ag_q - give * Nb_q)
        A_pq = gain_sq * a_pq - stiff * drop_p * drop_q - gain * (Ag_p * Nb_q + Ag_q * Nb_p)
        A_pp, A_pq, A_qq = A_pp / loop, (A_pq + give * Nb_p * Nb_q) / loop, A_qq / loop
        F_p, F_q = (c * Ag_p + gain * Nb_p) / loop, (c * Ag_q + gain * Nb_q) / loop

        # Equation (9): from y and U to the parent's S and v.
        BA_pp, BA_pq = B_pp * A_pp + B_pq * A_pq, B_pp * A_pq + B_pq * A_qq
        BA_qp, BA_qq = B_qp * A_pp + B_qq * A_pq, B_qp * A_pq + B_qq * A_qq
        sent_p, sent_q, sent_m = self.present
        by_v = self.ratio / gamma
        return (
            sent_p + B_pp * y_p + B_pq * y_q + draw_p * miss_u,
            sent_q + B_qp * y_p + B_qq * y_q + draw_q * miss_u,
            sent_m + by_v * dn,
            BA_pp * B_pp + BA_pq * B_pq,
            BA_pp * B_qp + BA_pq * B_qq,
            BA_qp * B_qp + BA_qq * B_qq,
            by_v * (B_pp * F_p + B_pq * F_q + draw_p),
            by_v * (B_qp * F_p + B_qq * F_q + draw_q),
            by_v * by_v * c / loop,
        )

    def negative_eigenvalues(self) -> int:
        """How many the last elimination added to those of the subtree; it may remove some."""
        pivot, N_pp, _, N_qq = self._bent[:4]
        c, loop = self._loop[:2]
        turned = 1 if pivot < 0.0 else 2 if N_pp + N_qq < 0.0 else 0
        count = turned if self.curvature < 0.0 else -turned
        return count if loop > 0.0 else count + (1 if c < 0.0 else -1)

    def substitute(self, d_pi: float, d_lam: float, d_v: float) -> tuple[float, ...]:
        """This bus's dπ, dλ, dv and dm, which follow from the parent's step."""
        sigma_p, sigma_q, gamma, drop_p, drop_q, _, _, B_pp, B_pq, B_qp, B_qq = self._tangent
        _, N_pp, N_pq, N_qq, rest_pi, rest_lam, wb_p, wb_q = self._bent
        c, loop, give, gain, Ag_p, Ag_q, Nb_p, Nb_q, dv, dn = self._loop
        d_pi, d_lam = B_pp * d_pi + B_qp * d_lam, B_pq * d_pi + B_qq * d_lam
        push = self.ratio * d_v / gamma + Ag_p * d_pi + Ag_q * d_lam
        pull = Nb_p * d_pi + Nb_q * d_lam
        dv += (gain * push - give * pull) / loop
        dn += (c * push + gain * pull) / loop
        d_pi += rest_pi - drop_p * dn + wb_p * dv
        d_lam += rest_lam - drop_q * dn + wb_q * dv
        d_pi, d_lam = N_pp * d_pi + N_pq * d_lam, N_pq * d_pi + N_qq * d_lam
        return d_pi, d_lam, dv, dn + sigma_p * d_pi + sigma_q * d_lam

    def move(self, d_pi: float, d_lam: float, d_v: float, d_m: float) -> None:
        self.pi += d_pi
        self.lam += d_lam
        self.m += d_m
        if self.lossy and abs(d_v) > LONGEST_V_STEP * self.v:
            self.v = min(self.v * (1.0 + math.copysign(LONGEST_V_STEP, d_v)), HIGHEST_V_SQ)
        else:
            self.v += d_v
