"""Tap changers and switched capacitors: controls that move in whole steps.

Each position has a *level* x, on which the bus's own network depends as a polynomial:

    network(x) = network(x₀) + linear·(x − x₀) + square·(x² − x₀²)

On a balanced bus `network` is `BALANCED_NETWORK`. On three phases it is `Phases.network`.
"""

from collections.abc import Sequence
from typing import NamedTuple

TAP, CAPACITOR = "tap", "capacitor"
# Fields of `BusData`. After them come the no-load kW and the kvar of a shunt at the parent.
BALANCED_NETWORK = (
    "ratio_sq", "r_pu_per_kw", "x_pu_per_kvar", "p_shunt_kw", "p_no_load_kw", "q_shunt_kvar",
)  # fmt: skip
RATIO, Q_SHUNT, PARENT_NO_LOAD = 0, 5, 6


class Stepper(NamedTuple):
    kind: str
    names: tuple[str, ...]  # several for transformers in parallel, which move together
    position: int
    level: float  # at present
    lowest: int
    levels: tuple[float, ...]  # of each position from the lowest on
    linear: tuple[float, ...]
    square: tuple[float, ...]
    move_kw: float = 0.0  # what one step away from `position` costs
    is_fixed: bool = False  # in a search, it is no longer free

    @property
    def keys(self) -> list[str]:
        """As in a plant's positions."""
        return [f"{self.kind}:{name}" for name in self.names]

    @property
    def slopes(self) -> list[float]:
        """How the network changes with the level, at the present one."""
        return [a + 2.0 * b * self.level for a, b in zip(self.linear, self.square, strict=True)]

    def level_of(self, position: int) -> float:
        return self.levels[position - self.lowest]

    def changes_to(self, level: float) -> list[float]:
        by_x, by_square = level - self.level, level * level - self.level * self.level
        return [a * by_x + b * by_square for a, b in zip(self.linear, self.square, strict=True)]

    def at(self, position: int) -> "Stepper":
        return self._replace(position=position, level=self.level_of(position))

    def place_of(self, level: float) -> float:
        """The position, with its fraction, at which it would have this level."""
        levels = self.levels
        index = min(
            range(len(levels) - 1), key=lambda i: _distance(level, levels[i], levels[i + 1])
        )
        share = (level - levels[index]) / (levels[index + 1] - levels[index] or 1.0)
        return self.lowest + index + min(max(share, 0.0), 1.0)


def fitted(
    levels: Sequence[float], networks: Sequence[Sequence[float]]
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """`linear` and `square` of the polynomial through two or three samples."""
    x0, x1, x2 = levels[0], levels[1], levels[-1]
    first = [(b - a) / (x1 - x0) for a, b in zip(networks[0], networks[1], strict=True)]
    if len(levels) == 2:
        return tuple(first), (0.0,) * len(first)
    second = [(c - b) / (x2 - x1) for b, c in zip(networks[1], networks[2], strict=True)]
    square = [(b - a) / (x2 - x0) for a, b in zip(first, second, strict=True)]
    return tuple(a - c * (x0 + x1) for a, c in zip(first, square, strict=True)), tuple(square)


def _distance(level: float, one: float, other: float) -> float:
    return max(min(one, other) - level, level - max(one, other), 0.0)
