"""A stepper whose level may take any value in its range, as a part of a bus's block."""

from collections.abc import Sequence

from agents.algorithms.sweep.block import Margin
from agents.algorithms.sweep.inverter import Inverter
from protocol.local import BusData, Rules
from protocol.steppers import Stepper


class Knob(Inverter):
    """An inverter of rating 1, whose q is the change of level in shares of the whole range.

    So it has the same bounds, and a move has its price as a kvar does. Beside real inverters it
    weighs as much as `weight_kva`.
    """

    def __init__(self, bus: BusData, stepper: Stepper) -> None:
        self.stepper, self.weight_kva = stepper, 1.0
        lowest, highest = min(stepper.levels), max(stepper.levels)
        self.span = highest - lowest
        low, high = ((x - stepper.level) / self.span for x in (lowest, highest))
        data = bus._replace(
            rating_kva=1.0,
            headroom_kvar=1.0,
            p_pv_kw=0.0,
            q_min_kvar=0.0 if stepper.is_fixed else low,
            q_max_kvar=0.0 if stepper.is_fixed else high,
            q_price_kw_per_kvar=stepper.move_kw * (len(stepper.levels) - 1),
        )
        super().__init__(data, Rules())
        # How the bus's network changes with q.
        self.slopes = [self.span * each for each in stepper.slopes]

    @property
    def level(self) -> float:
        return self.stepper.level + self.span * self.q

    @property
    def bounds(self) -> list[Margin]:
        return [Margin(self.weight_kva)] * self.margin_count

    @property
    def moved_kva(self) -> float:
        return self.weight_kva * super().moved_kva

    def go_to_start(self) -> None:
        """At the present level, or a little way in from an end of the range."""
        room = 0.05 * (self.q_high - self.q_low)
        self.go_to(0.0, min(max(0.0, self.q_low + room), self.q_high - room))

    def go_to_level(self, level: float) -> None:
        q = (level - self.stepper.level) / self.span
        self.go_to(0.0, q, abs(q))

    def factorise(
        self, prices: Sequence[float], stiffness: Sequence[float], damping: float
    ) -> None:
        super().factorise(prices, stiffness, damping * self.weight_kva)

    def take(self, d_p: float, d_q: float) -> list[float]:
        return super().take(d_p, d_q) if self.margin_count else []
