"""The search for whole positions of taps and capacitors, by branch and bound along the tree.

Each solve lets the steppers that are still free take any level. One more round trip then tells the
substation the objective, and elects a stepper that stands between two positions: banks before
taps, and from the substation down. That one is fixed at the nearer position, and the farther is
tried later, unless the solve before it shows that too little could be saved.

The substation keeps one bound for each depth of the search. Each bus keeps, for its own steppers,
the depth at which they were fixed and the best positions so far. So no message grows.
"""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from agents.algorithms.sweep import tuning
from agents.model.neighbourhood import Neighbourhood
from protocol.codec import wire
from protocol.local import BusData
from protocol.steppers import PARENT_NO_LOAD, TAP
from protocol.sums import total

NOBODY = 1_000_000_000


@wire
class Standing(NamedTuple):
    """A subtree after one solve."""

    cost_kw: float
    loss_kw: float
    violation: float
    free: int  # steppers
    moved: int  # those that are nearer to another position than to the one they began at
    rank: int  # of its first stepper between two positions, or NOBODY


class Move(IntEnum):
    BRANCH = 0  # the elected stepper takes its nearer position
    ROUND = 1  # all free steppers do
    BACK = 2  # the stepper of this depth takes its other position, and all later ones are freed
    END = 3  # all take their best positions


@wire
class Choice(NamedTuple):
    move: int
    depth: int
    is_best: bool  # the nearest positions are the best so far
    is_elected: bool = False  # the elected stepper is in this subtree


class Search:
    """One bus's part. Every bus has one, whether or not it has a stepper."""

    def __init__(self, net: Neighbourhood, bus: BusData) -> None:
        self._net, self._steppers = net, bus.steppers
        self._bounds = None if net.parent else Bounds()
        self.best = tuple(each.position for each in bus.steppers)
        # By stepper: its position, the depth at which it was fixed, and its other position.
        self._fixed: dict[int, tuple[int, int, int]] = {}

    def posed(self, bus: BusData) -> BusData:
        """The bus with its fixed steppers at their positions."""
        steppers = list(bus.steppers)
        for index, (position, _, _) in sorted(self._fixed.items()):
            bus = bus.changed_by(steppers[index].changes_to(steppers[index].level_of(position)))
            steppers[index] = steppers[index].at(position)._replace(is_fixed=True, move_kw=0.0)
        return bus._replace(steppers=tuple(steppers)) if self._fixed else bus

    async def choose(
        self, costs_kw: tuple[float, float], violation: float, levels: Sequence[float]
    ) -> bool:
        """Take the round trip after a solve. Returns whether the positions are final."""
        net, steppers = self._net, self._steppers
        places = [each.place_of(level) for each, level in zip(steppers, levels, strict=False)]
        places += [float(each.position) for each in steppers[len(places) :]]  # after a failed solve
        free = [i for i in range(len(steppers)) if i not in self._fixed]
        ranks = {
            index: NOBODY // 2 * (steppers[index].kind == TAP)
            for index in free
            if abs(places[index] - round(places[index])) > tuning.WHOLE_STEP
        }
        below = await net.from_children(Standing)
        runners = [*ranks.values(), *(min(each.rank + 1, NOBODY) for each in below), NOBODY]
        winner = runners.index(min(runners))
        own = Standing(
            cost_kw=costs_kw[0] + self._fixed_cost_kw() + total(x.cost_kw for x in below),
            loss_kw=costs_kw[1] + total(each.loss_kw for each in below),
            violation=max([violation, *(each.violation for each in below)]),
            free=len(free) + sum(each.free for each in below),
            moved=sum(round(x) != y.position for x, y in zip(places, steppers, strict=True))
            + sum(each.moved for each in below),
            rank=runners[winner],
        )
        if net.parent:
            net.parent.send(own)
            choice = await net.parent.receive(Choice)
        elif self._bounds:
            choice = self._bounds.decide(own)
        for index, child in enumerate(net.children, start=len(ranks)):
            child.send(choice._replace(is_elected=choice.is_elected and index == winner))
        elected = list(ranks)[winner : winner + 1] if choice.is_elected else []
        self._follow(choice, places, free if choice.move == Move.ROUND else elected)
        return choice.move == Move.END

    def _follow(self, choice: Choice, places: Sequence[float], to_fix: Sequence[int]) -> None:
        move, depth, is_best, _ = choice
        if is_best:
            self.best = tuple(map(round, places))
        for index in to_fix:
            nearer = round(places[index])
            self._fixed[index] = nearer, depth, nearer + (1 if places[index] > nearer else -1)
        if move == Move.BACK:
            self._fixed = {
                index: (other if fixed_at == depth else position, fixed_at, other)
                for index, (position, fixed_at, other) in self._fixed.items()
                if fixed_at <= depth
            }
        elif move == Move.END:
            self._fixed = {index: (position, 0, 0) for index, position in enumerate(self.best)}

    def _fixed_cost_kw(self) -> float:
        """The price of the fixed steppers' moves, and what those add to the parent's iron loss."""
        cost_kw = 0.0
        for index, (position, _, _) in sorted(self._fixed.items()):
            each = self._steppers[index]
            cost_kw += each.move_kw * abs(position - each.position)
            if len(each.linear) == PARENT_NO_LOAD + 2:  # on a balanced bus
                cost_kw += each.changes_to(each.level_of(position))[PARENT_NO_LOAD]
        return cost_kw


class Bounds:
    """The substation's decisions."""

    def __init__(self) -> None:
        # For each depth, the least objective that its untried position could have.
        self._stack: list[float] = []
        self._best = math.inf, math.inf  # the breach of a limit, and the objective
        self._solves = self._most_solves = 0
        self._saving_kw = 0.0

    def decide(self, whole: Standing) -> Choice:
        breach = whole.violation if whole.violation > tuning.ROUGH_FEASIBLE_SQ else 0.0
        self._solves += 1
        if self._solves == 1:
            self._most_solves = tuning.MOST_SOLVES + tuning.MOST_SOLVES_PER_STEPPER * whole.free
            self._saving_kw = tuning.LEAST_SAVING * abs(whole.loss_kw)
            if breach or (whole.rank == NOBODY and not whole.moved):
                return Choice(int(Move.END), 0, is_best=breach < math.inf)
        is_best = bool(breach or not whole.free) and (breach, whole.cost_kw) < self._best
        self._best = (breach, whole.cost_kw) if is_best else self._best
        stack = self._stack
        if whole.free and not breach and self._could_beat(whole.cost_kw):
            is_between = whole.rank != NOBODY
            stack.append(whole.cost_kw if is_between else math.inf)
            move = Move.BRANCH if is_between else Move.ROUND
            return Choice(int(move), len(stack), is_best, is_between)
        while stack and not self._could_beat(stack[-1]):
            stack.pop()
        if not stack or self._solves >= self._most_solves:
            return Choice(int(Move.END), 0, is_best)
        stack[-1] = math.inf
        return Choice(int(Move.BACK), len(stack), is_best)

    def _could_beat(self, cost_kw: float) -> bool:
        breach, best_kw = self._best
        return cost_kw < (math.inf if breach else best_kw - self._saving_kw)
