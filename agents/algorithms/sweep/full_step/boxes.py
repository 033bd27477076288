"""A quantity between two bounds, which a force drives: every inequality of the problem is one.

At the optimum the quantity x is at its lower bound if the force f is negative, at its upper bound
if f is positive, and anywhere between if f is zero.

    an inverter     x = q                      f = λ − its price
    a limit         x = the limit's price      f = the breach of the limit

For a Newton step a box answers a change in its force linearly, x = aim + slope·df. `BarrierBox`
smooths the corners, which finds the optimum from afar. `SharpBox` does not, which is quicker from
nearby. The steepest slope is finite, which leaves x in place where the objective is flat.
"""

import math
from abc import ABC, abstractmethod

from agents.algorithms.sweep.barrier import larger_by
from agents.algorithms.sweep.tuning import MOST_GROWTH, SHORT_STEP

LOW, FREE, HIGH = -1, 0, 1


class Box(ABC):
    __slots__ = ("aim", "gap", "high", "low", "slope", "steepest", "value")

    def __init__(self, low: float, high: float, steepest: float, value: float) -> None:
        self.low, self.high, self.steepest = low, high, steepest
        self.value = value
        self.aim = self.slope = 0.0
        self.gap = 0.0  # distance × push over both bounds, as the last step left them

    @abstractmethod
    def linearise(self, force: float, barrier: float) -> None:
        """Set `aim` and `slope`."""

    @abstractmethod
    def move(self, d_force: float) -> None:
        """Follow the Newton step as far as the bounds allow."""

    @abstractmethod
    def holding_side(self) -> int:
        """LOW, FREE or HIGH."""

    def miss(self, force: float, compliance: float) -> float:
        """How far the force would still move x, at so much per unit. Zero only at the optimum."""
        if force > 0.0:
            reach, room = force * compliance, self.high - self.value
        else:
            reach, room = -force * compliance, self.value - self.low
        return reach if reach < room else room


class BarrierBox(Box):
    """The barrier's curve, f = μ·weight·(1/(high − x) − 1/(x − low)), as μ falls towards zero.

    The step is taken in full, even past a bound, and then the box alone returns to its curve.
    """

    __slots__ = ("_above", "_barrier", "_below", "_first_distance", "_shift", "_shrink", "_weight")

    def __init__(
        self, low: float, high: float, steepest: float, value: float, force: float
    ) -> None:
        """Start at `value`, with each bound pushing by `force` at that distance."""
        super().__init__(low, high, steepest, value)
        self._below, self._above = value - low, high - value
        self._first_distance = self._below
        self._weight = force * self._below
        self._barrier = self._shrink = 1.0
        self._shift = 0.0

    def approach(self, value: float, force: float, barrier: float) -> None:
        """Go to the curve of a smaller barrier, near a value and the force on it."""
        low, high, unit = self.low, self.high, self._first_distance
        from_low = value - low < high - value
        distance, push = (value - low, -force) if from_low else (high - value, force)
        near = unit * larger_by(distance / unit - push * unit / self._weight, barrier)
        near = min(near, 0.5 * (high - low))
        far = high - low - near
        self._below, self._above = (near, far) if from_low else (far, near)
        self.value, self._barrier = min(max(value, low), high), barrier

    def linearise(self, force: float, barrier: float) -> None:
        below, above, weight, last = self._below, self._above, self._weight, self._barrier
        stiffness = last * weight * (1.0 / (below * below) + 1.0 / (above * above))
        self._shrink, self._barrier = barrier / last, barrier
        self.slope = slope = 1.0 / (stiffness + 1.0 / self.steepest)
        self._shift = shift = slope * (force + barrier * weight * (1.0 / below - 1.0 / above))
        self.aim = (self.low + below if below < above else self.high - above) + shift

    def move(self, d_force: float) -> None:
        step = self.slope * d_force
        value, low, high = self.aim + step, self.low, self.high
        self.value = low if value < low else high if value > high else value

        # The step takes a bound's distance to 1 + δ times its size, and its push to shrink − δ.
        below, above, shrink = self._below, self._above, self._shrink
        step += self._shift
        up, down = step / below, -step / above
        products = abs((1.0 + up) * (shrink - up)) + abs((1.0 + down) * (shrink - down))
        self.gap = products * self._barrier / shrink * self._weight
        below *= 1.0 + up if abs(up) < SHORT_STEP else _growth(up, shrink)
        above *= 1.0 + down if abs(down) < SHORT_STEP else _growth(down, shrink)
        fit = (high - low) / (below + above)
        self._below, self._above = below * fit, above * fit

    def holding_side(self) -> int:
        # At the end a bound's distance or its push has shrunk with μ; √μ lies in between.
        near = self._first_distance * math.sqrt(self._barrier)
        return LOW if self._below < near else HIGH if self._above < near else FREE


def _growth(relative_step: float, shrink: float) -> float:
    """The factor on the distance to a bound after a long step, which may have crossed it.

    Keep the difference of the step's two factors, 1 + δ and shrink − δ, but make their product
    `shrink`. Both are then positive, and the pair is on the curve again.
    """
    # This is `larger_by`, which is too slow to call twice per box and trip.
    half = 0.5 * (1.0 - shrink + 2.0 * relative_step)
    root = math.sqrt(half * half + shrink)
    growth = half + root if half > 0.0 else shrink / (root - half)
    least = shrink / MOST_GROWTH
    return least if growth < least else MOST_GROWTH if growth > MOST_GROWTH else growth


class SharpBox(Box):
    """An active-set step: x is either held at a bound, or free with no force on it."""

    __slots__ = ("side",)

    def __init__(self, low: float, high: float, steepest: float, value: float, side: int) -> None:
        value = low if side == LOW else high if side == HIGH else min(max(value, low), high)
        super().__init__(low, high, steepest, value)
        self.side = side

    def holding_side(self) -> int:
        return self.side

    def linearise(self, force: float, barrier: float) -> None:
        if self.side * force < 0.0:
            self.side = FREE
        if self.side == FREE:
            self.slope, self.aim = self.steepest, self.value + self.steepest * force
        else:
            self.slope, self.aim = 0.0, self.value

    def move(self, d_force: float) -> None:
        if self.side == FREE:
            self.value = self.aim + self.slope * d_force
            if self.value < self.low:
                self.value, self.side = self.low, LOW
            elif self.value > self.high:
                self.value, self.side = self.high, HIGH
