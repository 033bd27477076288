"""One bus's guess at which of its constraints bind at the optimum, and how it corrects that.

At the optimum an inverter's (q, λ) lies on a staircase, and a bus's (U, voltage price) on a
line with a kink at each limit. A guess names one straight piece of each. A voltage beyond its
limit is pulled back by a spring, so no guess makes the equations singular, and a poor guess does
little harm while the springs are still soft.
"""

import math
import zlib
from collections.abc import Sequence
from typing import NamedTuple

from agents.algorithms.consensus.elimination import Response, back_through_line
from agents.model.site import Site
from agents.model.survey import Upstream, voltage_stiffness
from protocol.local import BusData

# Of the feeder's least resistance. An estimate falls short of the optimum by about this share.
TETHER = 1e-6
# How closely the optimality conditions must hold, per unit of the run's tolerance.
SLACK_OF_RATING = 1e-3
SLACK_U = 1e-6
LOOSEST_TOL = 1e-3
ROUNDING = 1e-13


class Point(NamedTuple):
    """The state of one bus."""

    q_kvar: float
    flow_kvar: float
    lam: float
    u: float


class Piece(NamedTuple):
    """A straight piece of a curve: one quantity runs from `low` to `high`, the other is `level`."""

    low: float
    high: float
    level: float
    slack: float
    free: bool


class Curve:
    """Pieces joined end to end, the one that is guessed, and a position on it."""

    def __init__(self, pieces: Sequence[Piece], index: int, jitter: float) -> None:
        self.pieces, self.index = pieces, index
        self._jitter = jitter
        self._position: float | None = None
        self._target = 0.0
        self._direction = 0
        self._fraction = math.inf

    @property
    def piece(self) -> Piece:
        return self.pieces[self.index]

    def aim(self, target: float) -> bool:
        """Take the solution's place on this piece's line. Returns whether it is off the piece."""
        low, high, _, slack, _ = self.piece
        self._target = target
        self._direction = (target > high + slack) - (target < low - slack)
        return bool(self._direction)

    def jump(self) -> None:
        self.index += self._direction
        self._position = None

    def fraction_to_corner(self) -> float:
        """The share of the way to the solution that stays on this piece; infinite if all does."""
        low, high = self.piece.low, self.piece.high
        corner = high if self._direction > 0 else low
        if self._position is None:
            # Any start on the piece will do. The jitter keeps corners from being met at once.
            inside = min(abs(self._target - corner), high - low) * self._jitter
            self._position = corner - self._direction * inside if self._direction else self._target
        self._fraction = math.inf
        if self._direction:
            way = self._target - self._position
            self._fraction = max(0.0, (corner - self._position) / way) if way else 0.0
        return self._fraction

    def step(self, fraction: float) -> None:
        assert self._position is not None
        if fraction < self._fraction:
            self._position += fraction * (self._target - self._position)
        else:
            self.index += self._direction
            self._position = self.piece.low if self._direction > 0 else self.piece.high


class Guess:
    """Begins with the inverter where the rounds have put it, and no voltage at a limit."""

    def __init__(self, site: Site, bus: BusData, path: Upstream, q_kvar: float, tol: float) -> None:
        # Ties a free inverter faintly to its setpoint, which picks the nearest of equal optima.
        self.tether = TETHER * path.least_r
        self.unit_spring = voltage_stiffness(path.r, path.x, path.least_r)
        tol = min(tol, LOOSEST_TOL)
        self.slack_u = max(SLACK_U * tol, ROUNDING)
        slack_kvar = max(SLACK_OF_RATING * tol, ROUNDING) * bus.rating_kva
        stairs = _staircase(site, slack_kvar, self.tether * slack_kvar + ROUNDING * site.price)
        jitter = 0.1 + 0.8 * zlib.crc32(bus.name.encode(errors="replace")) / 2**32
        self._inverter = Curve(stairs, _index_of(stairs, q_kvar), jitter)
        below = Piece(-math.inf, site.u_min, site.u_min, 0.0, free=False)
        between = Piece(site.u_min, site.u_max, 0.0, self.slack_u, free=True)
        above = Piece(site.u_max, math.inf, site.u_max, 0.0, free=False)
        self._voltage = Curve((below, between, above), 1, jitter * jitter)
        self.curves = (self._inverter, self._voltage)

    @property
    def holds_voltage(self) -> bool:
        return not self._voltage.piece.free

    def response(self, site: Site, q_kvar: float, stiffness: float) -> Response:
        """The bus's own part of the quadratic problem for this guess."""
        spring = stiffness * self.unit_spring if self.holds_voltage else 0.0
        c, e = site.weight + spring, -spring * self._voltage.piece.level
        stair = self._inverter.piece
        if stair.free:
            rest_kvar = q_kvar - stair.level / self.tether
            return Response(a=1.0 / self.tether, c=c, d=site.load_kvar - rest_kvar, e=e)
        return Response(c=c, d=site.load_kvar - stair.level, e=e)

    def solve(
        self, site: Site, own: Response, children: Response, lam_parent: float, u_parent: float
    ) -> Point:
        flow_kvar, lam, u = back_through_line(site, own.plus(children), lam_parent, u_parent)
        stair = self._inverter.piece
        # From the balance, since the tether would magnify the rounding error in λ.
        balance_kvar = site.load_kvar + children.flow_kvar(lam, u) - flow_kvar
        return Point(balance_kvar if stair.free else stair.level, flow_kvar, lam, u)

    def stretch(self, point: Point) -> float:
        """How far a voltage that is held at a limit is from it."""
        return abs(point.u - self._voltage.piece.level) if self.holds_voltage else 0.0

    def count_wrong(self, point: Point, q_kvar: float) -> int:
        """How many of the two pieces the solution is off."""
        lam = point.lam - self.tether * (point.q_kvar - q_kvar)
        along = point.q_kvar if self._inverter.piece.free else lam
        return self._inverter.aim(along) + self._voltage.aim(point.u)


def _staircase(site: Site, slack_kvar: float, slack_price: float) -> list[Piece]:
    """A free inverter runs through q at one price, and a held one through λ at one setpoint."""
    headroom, price = site.headroom_kvar, site.price
    if not headroom:
        return [Piece(-math.inf, math.inf, 0.0, 0.0, free=False)]
    middle = [Piece(-headroom, headroom, 0.0, slack_kvar, free=True)]
    if price:
        middle = [
            Piece(-headroom, 0.0, -price, slack_kvar, free=True),
            Piece(-price, price, 0.0, slack_price, free=False),
            Piece(0.0, headroom, price, slack_kvar, free=True),
        ]
    return [
        Piece(-math.inf, -price, -headroom, slack_price, free=False),
        *middle,
        Piece(price, math.inf, headroom, slack_price, free=False),
    ]


def _index_of(stairs: Sequence[Piece], q_kvar: float) -> int:
    return next(
        index
        for index, stair in enumerate(stairs)
        if (stair.low < q_kvar < stair.high if stair.free else stair.level == q_kvar)
    )
