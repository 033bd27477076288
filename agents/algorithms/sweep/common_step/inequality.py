"""One margin g ≥ 0 with its slack s and price z. See "The common step" in docs/internals/sweep.md.

    hard    g = s        s·z = μ·weight
    soft    g = s − t    s·z = μ·weight     t·(ceiling − z) = μ·weight

A soft margin may be broken by t, at the ceiling's price for each unit.
"""

from agents.algorithms.sweep import tuning
from agents.algorithms.sweep.barrier import larger_by


class Inequality:
    __slots__ = (
        "breach", "d_breach", "d_price", "d_slack", "margin", "price", "slack", "soft", "spare",
        "stiffness", "targets", "weight_kw",
    )  # fmt: skip

    def __init__(
        self, margin: float, price: float, barrier: float, weight_kw: float, ceiling_kw: float
    ) -> None:
        """Start on the barrier's curve, near this margin and price. A hard one has no ceiling."""
        self.weight_kw, self.soft, self.margin = weight_kw, ceiling_kw > 0.0, margin
        unit = tuning.LIMIT_GAP_SQ if self.soft else 1.0
        lead = max(margin, 0.0) / unit - price * unit / weight_kw
        self.slack = unit * larger_by(lead, min(barrier, 1.0))
        self.price = barrier * weight_kw / self.slack
        self.spare, self.breach = 1.0, 0.0  # ceiling − z, and t
        if self.soft:
            self.price = min(self.price, 0.5 * ceiling_kw)
            self.spare = ceiling_kw - self.price
            self.breach = barrier * weight_kw / self.spare
        self.stiffness = self.d_slack = self.d_price = self.d_breach = 0.0
        self.targets = (0.0, 0.0)

    def linearise(self, margin: float) -> None:
        self.margin = margin
        self.stiffness = 1.0 / (
            (self.slack + tuning.LEAST_SLACK) / self.price + self.breach / self.spare
        )
        self.d_slack = self.d_price = self.d_breach = 0.0

    def aim(self, barrier: float, predicted: float) -> float:
        """The next price if g stayed, for products of μ·weight less a share of the last step's."""
        product = barrier * self.weight_kw
        slack = (product - predicted * self.d_slack * self.d_price) / self.price
        breach = 0.0
        if self.soft:
            breach = (product + predicted * self.d_breach * self.d_price) / self.spare
        self.targets = slack, breach
        return self.price + self.stiffness * (slack - breach - self.margin)

    def follow(self, d_margin: float) -> float:
        """Find the step for the latest `aim`. Returns it in units of the longest one possible."""
        slack, breach = self.targets
        self.d_price = d_price = self.stiffness * (slack - breach - self.margin - d_margin)
        growth = d_price / self.price
        self.d_slack = slack - self.slack * (1.0 + growth)
        overshoot = max(-growth, -self.d_slack / self.slack)
        if not self.soft:
            return overshoot
        fall = d_price / self.spare
        self.d_breach = breach - self.breach * (1.0 - fall)
        return max(overshoot, fall, -self.d_breach / self.breach)

    def move(self, length: float) -> None:
        self.slack += length * self.d_slack
        self.price += length * self.d_price
        if self.soft:
            self.breach += length * self.d_breach
            self.spare -= length * self.d_price
