"""The paper's dual ascent, on trees. It minimises the loss with no regard to voltages.

Each bus keeps a multiplier for either end of its inverter's range, and so a price λ = ζ⁺ − ζ⁻. The
substation's price is zero. In each round a bus sends its price down and its flow up:

    Q  = (λ − λ_parent) / 2r
    q  = load + Σ Q_child − Q
    ζ⁺ ← max(0, ζ⁺ + α·(q − q_high))          ζ⁻ ← max(0, ζ⁻ + α·(q_low − q))
"""

import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

from agents.algorithm import IterativeAlgorithm
from agents.algorithms.admm.penalties import per_paper_unit
from agents.model.survey import SurveyedLine
from protocol.codec import wire
from protocol.sums import total

PAPER_ALPHA = 0.05
# Of the inverse of a bus's own curvature. Any share under one half is stable on any tree.
STEP_SHARE = 0.45
# Flows that swing by less than this share of the loss are rounding noise.
NOISE = 1e-18


@wire
class AscentPrice(NamedTuple):
    lam: float


@wire
class AscentFlow(NamedTuple):
    q_kvar: float


@wire
class Climb(NamedTuple):
    """Sums over the rounds since the last test. The dual rose by at least gain − swing."""

    gain_kw: float
    swing_kw: float
    loss_kw: float

    def plus(self, other: "Climb") -> "Climb":
        return Climb(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


def ascend(zeta: float, excess_kvar: float, alpha: float) -> float:
    """The max(0, ·) is spelt out so that the paper's figures can pass arrays."""
    raised = zeta + alpha * excess_kvar
    return 0.5 * (raised + abs(raised))


def is_lossless(line: SurveyedLine) -> bool:
    return line.below.line_r < line.above.least_r


def flow_per_price(line: SurveyedLine) -> float:
    """1/2r. A lossless line has none, so its flow moves at the rate of an average line."""
    above, below = line
    return 0.5 / (above.feeder_r / above.feeder_depth if is_lossless(line) else below.line_r)


class DualAscent(IterativeAlgorithm):
    holds_limits = False
    beliefs: ClassVar[tuple[type, ...]] = (AscentFlow,)
    takes_options = (*IterativeAlgorithm.takes_options, "alpha", "paper_settings")

    _movement_kvar = 0.0
    _flows_kvar: Sequence[float] = ()

    @property
    def setpoint_kvar(self) -> float:
        """The iterate reaches the inverter's range only in the limit, so it is projected."""
        return self.bus.clip(self.q_kvar)

    def residuals(self) -> tuple[float, float]:
        return abs(self.q_kvar - self.setpoint_kvar), abs(self._movement_kvar)

    def line_flows_kvar(self) -> Sequence[float]:
        return self._flows_kvar

    async def start(self) -> None:
        self._alpha = self._step_size()
        self._zeta_high = self._zeta_low = self._flow_kvar = 0.0
        self._failed_climbs = 0
        self._climb = Climb(0.0, 0.0, 0.0)

    def _step_size(self) -> float:
        alpha = self.rules.alpha
        if alpha is None and self.rules.paper_settings:
            alpha = PAPER_ALPHA
        if alpha is not None:
            return alpha * per_paper_unit(self.bus.v_nom_kv)
        lines = [self.survey.own, *self.survey.children]
        return STEP_SHARE / total(flow_per_price(line) * (1 + is_lossless(line)) for line in lines)

    async def run_until(self, last_round: int) -> None:
        net, parent, alpha, site = self.net, self.net.parent, self._alpha, self.site()
        give, lossless = flow_per_price(self.survey.own), is_lossless(self.survey.own)
        gain_kw = swing_kw = loss_kw = 0.0
        while net.round < last_round:
            high, low = self._zeta_high, self._zeta_low
            net.to_children(AscentPrice(high - low))
            if parent is None:
                self._flows_kvar = [each.q_kvar for each in await net.from_children(AscentFlow)]
                await net.end_round()
                continue
            driven_kvar = give * (high - low - (await parent.receive(AscentPrice)).lam)
            self._movement_kvar = driven_kvar if lossless else driven_kvar - self._flow_kvar
            self._flow_kvar += self._movement_kvar
            # Nothing damps a lossless line, unless it looks one step ahead.
            flow_kvar = self._flow_kvar + driven_kvar if lossless else driven_kvar
            parent.send(AscentFlow(flow_kvar))
            q_kvar = site.load_kvar - flow_kvar
            self._flows_kvar = flows_kvar = [flow_kvar]
            for child in net.children:
                flows_kvar.append((await child.receive(AscentFlow)).q_kvar)
                q_kvar += flows_kvar[-1]
            self._zeta_high = ascend(high, q_kvar - site.q_high_kvar, alpha)
            self._zeta_low = ascend(low, site.q_low_kvar - q_kvar, alpha)

            self.q_kvar = q_kvar
            high, low = self._zeta_high - high, self._zeta_low - low
            gain_kw += (high * high + low * low) / alpha
            swing_kw += site.r * self._movement_kvar * self._movement_kvar
            loss_kw += site.r * flow_kvar * flow_kvar
            await net.end_round()
        self._climb = Climb(gain_kw, swing_kw, loss_kw)

    async def has_diverged(self) -> bool:
        """A step that is too long overshoots as far as it climbs, whether or not it overflows."""
        own = await self.net.gather(self._climb, Climb.plus)
        gain_kw, swing_kw, loss_kw = await self.net.broadcast(Climb, lambda: own)
        failed = swing_kw > max(0.999 * gain_kw, NOISE * loss_kw)
        self._failed_climbs = self._failed_climbs + 1 if failed else 0
        return self._failed_climbs > 1 or not math.isfinite(gain_kw + swing_kw)
