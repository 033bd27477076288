"""Exact minimisation of a quadratic over a tree: once from the leaves, and once back.

At a price λ of reactive power and a voltage U, a subtree draws Q = −aλ + bU + d, and its marginal
cost of voltage is m = bλ + cU + e. The five numbers add over the subtrees that meet at a bus.
"""

from typing import NamedTuple

from agents.model.site import Site


class Response(NamedTuple):
    a: float = 0.0
    b: float = 0.0
    c: float = 0.0
    d: float = 0.0
    e: float = 0.0

    def plus(self, other: "Response") -> "Response":
        return Response(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    def flow_kvar(self, lam: float, u: float) -> float:
        return -self.a * lam + self.b * u + self.d

    def voltage_price(self, lam: float, u: float) -> float:
        return self.b * lam + self.c * u + self.e


def through_line(site: Site, at_bus: Response) -> Response:
    """The response of a subtree as its parent sees it, at the far end of the line."""
    a, b, c, d, e = at_bus
    g, w, ratio, rise = site.g, 2.0 * site.r, site.ratio, site.rise
    d, e = d + b * rise, e + c * rise
    t, k = 1.0 + g * b, w + g * g * c
    det = t * t + a * k
    return Response(
        a / det,
        ratio * (t * b + a * g * c) / det,
        ratio * ratio * (c * (1.0 + a * w) + b * b * w) / det,
        (t * d + a * g * e) / det,
        ratio * (e * (t + a * w) + d * (b * w - g * c)) / det,
    )


def back_through_line(
    site: Site, at_bus: Response, lam_parent: float, u_parent: float
) -> tuple[float, float, float]:
    """Q on the line, and λ and U at the bus, given the parent's λ and U."""
    a, b, c, d, e = at_bus
    g, unloaded_u = site.g, site.u_after(u_parent, 0.0)
    t, k = 1.0 + g * b, 2.0 * site.r + g * g * c
    det = t * t + a * k
    drawn_kvar, offered = b * unloaded_u + d, lam_parent - g * (c * unloaded_u + e)
    flow_kvar = (t * drawn_kvar - a * offered) / det
    return flow_kvar, (t * offered + k * drawn_kvar) / det, unloaded_u - g * flow_kvar


class Supply(NamedTuple):
    """How the rest of the feeder answers a subtree: δλ = z·δQ − s·δm and δU = −s·δQ − y·δm."""

    z: float = 0.0
    s: float = 0.0
    y: float = 0.0

    def after_line(self, site: Site) -> "Supply":
        z, s, y = self
        return Supply(z + 2.0 * site.r, site.ratio * s + site.g, site.ratio**2 * y)

    def shared_with(self, others: Response) -> "Supply":
        """What is left for one child of a bus that also feeds `others`."""
        z, s, y = self
        a, b, c, _, _ = others
        area = z * y + s * s
        det = (1.0 + s * b) ** 2 + z * a + y * c + area * a * c + z * y * b * b
        return Supply((z + area * c) / det, (s + area * b) / det, (y + area * a) / det)
