"""Ending an iterative algorithm: the tests that watch its rounds, and the sweep that may take over.

Residuals cannot tell how far the setpoints are from the optimum. So for `--stop exact` the sweep
solves the same problem once, and each test is one pass that compares the setpoints with its answer.
A test reads setpoints and each bus's own data, never a belief, and hands the algorithm nothing.
"""

import math
from enum import IntEnum
from typing import NamedTuple

from agents.algorithm import Algorithm, IterativeAlgorithm, MistakeError, Residual
from agents.algorithms.sweep import Sweep
from agents.model.draw import Draw, side_by_side, with_bus
from agents.model.site import site_of
from protocol.codec import wire
from protocol.control import CostKind, Handover, Status
from protocol.local import NEVER, BusData
from protocol.sums import total

# What the agents allow themselves: at most 70 % of what a verified run may be off by.
SHARE_OF_TOL = 0.7
COST_TOLERANCE = 2e-4
BREACH_U = 1.2e-4
# A share of nothing cannot be met. Setpoints that are off by this share of their ratings cost
# nothing.
NO_COST_SHARE = 1e-8
# Without rounds, `--max-rounds` would never end the tests.
MAX_TESTS_PER_ROUND = 100


def next_test_round(depth: int, rounds_so_far: int) -> int:
    """A test takes 2 × depth hops, so deep feeders and long runs are tested less often."""
    return rounds_so_far + max(10 + depth // 2, rounds_so_far // 8)


class Finding(IntEnum):
    FAR = 0
    OPTIMAL = 1
    # The problem has changed, or it has several optima and the setpoints are nearing another.
    SOLVE_AGAIN = 2


@wire
class Comparison(NamedTuple):
    """A subtree at the algorithm's setpoints and at the sweep's."""

    present: Draw
    optimal: Draw
    error_kvar: float
    rating_kva: float
    inverters: int
    changed: bool


@wire
class Judgement(NamedTuple):
    finding: int
    mean_error_kvar: float


@wire
class ResidualSums(NamedTuple):
    terms: tuple[Residual, ...]

    def plus(self, other: "ResidualSums") -> "ResidualSums":
        pairs = zip(self.terms, other.terms, strict=True)
        return ResidualSums(tuple(Residual(a[0] + b[0], a[1] + b[1]) for a, b in pairs))


class Solver:
    """Runs any algorithm to its end. It lasts as long as the agent."""

    def __init__(self, algorithm: Algorithm) -> None:
        self.algorithm = algorithm
        self.handover: Handover | None = None
        self._polish: Sweep | None = None

    @property
    def in_charge(self) -> Algorithm:
        """Whose setpoint counts."""
        return self._polish or self.algorithm

    def reset(self, bus: BusData) -> None:
        """A new step or attempt begins."""
        self.algorithm.bus, self.handover, self._polish = bus, None, None

    def set_bus(self, bus: BusData) -> None:
        self.algorithm.bus = bus
        if self._polish:
            self._polish.bus = _as_solved_by(self.algorithm)

    async def solve(self) -> Status:
        algorithm, net = self.algorithm, self.algorithm.net
        self._polish = None
        net.enter(CostKind.METHOD, algorithm.beliefs)
        if not isinstance(algorithm, IterativeAlgorithm):
            return await algorithm.solve()
        if not net.channels:
            return Status.CONVERGED
        if algorithm.rules.stop == "never":
            return await algorithm.solve()
        await algorithm.set_up()
        status = await self._iterate(algorithm)
        if status == Status.INFEASIBLE:
            algorithm.on_infeasible()
        algorithm.on_end()
        net.enter(CostKind.METHOD)
        return status

    async def _iterate(self, algorithm: IterativeAlgorithm) -> Status:
        net, rules, feeder = algorithm.net, algorithm.rules, algorithm.survey.here
        exact_test = _ExactTest(algorithm) if rules.stop == "exact" else None
        polish_round = rules.polish_round()
        # Counted over all the solves of `--max-inverters`, which then leaves rounds for the sweep.
        last_round = net.last_round
        if polish_round != NEVER:
            last_round = min(last_round, max(0, polish_round - net.staged_rounds))
        idle_tests = 0
        while True:
            before = net.round
            await algorithm.run_until(min(next_test_round(feeder.feeder_depth, before), last_round))
            idle_tests = idle_tests + 1 if net.round == before else 0
            if idle_tests > MAX_TESTS_PER_ROUND:
                raise MistakeError(
                    "`run_until` returns without ending a round; each needs "
                    "`await self.net.end_round()`"
                )
            net.enter(CostKind.STOPPING)
            if await algorithm.has_diverged():
                return Status.DIVERGED
            if status := await (exact_test.take() if exact_test else _test_residuals(algorithm)):
                return status
            if net.round >= net.last_round:
                return Status.ROUND_LIMIT
            if exact_test and net.round >= last_round:
                return await self._hand_over(exact_test)
            net.enter(CostKind.METHOD, algorithm.beliefs)

    async def _hand_over(self, test: "_ExactTest") -> Status:
        algorithm, net = self.algorithm, self.algorithm.net
        self.handover = self.handover or Handover(net.attempt_rounds, test.mean_error_kvar)
        self._polish = Sweep(_as_solved_by(algorithm), algorithm.rules, net, test.memory)
        self._polish.q_kvar = algorithm.setpoint_kvar
        net.enter(CostKind.POLISH, Sweep.beliefs)
        return await self._polish.solve()


def _as_solved_by(algorithm: Algorithm) -> BusData:
    """The bus without what the algorithm pays no heed to."""
    bus = algorithm.bus
    return bus if algorithm.holds_limits else bus._replace(v_min_pu=0.0, v_max_pu=math.inf)


async def _test_residuals(algorithm: IterativeAlgorithm) -> Status | None:
    net, tol = algorithm.net, algorithm.rules.tol
    await net.take_time()
    own = await net.gather(ResidualSums(algorithm.residual_terms()), ResidualSums.plus)
    whole = await net.broadcast(ResidualSums, lambda: own)
    met = all(residual_sq <= tol * tol * size_sq for residual_sq, size_sq in whole.terms)
    return Status.CONVERGED if met else None


def _side_by_side(parts: list[Comparison]) -> Comparison:
    if len(parts) < 2:
        return parts[0] if parts else Comparison(Draw(), Draw(), 0.0, 0.0, 0, False)
    present, optimal, error_kvar, rating_kva, inverters, changed = zip(*parts, strict=True)
    sums = total(error_kvar), total(rating_kva), sum(inverters)
    return Comparison(side_by_side(present), side_by_side(optimal), *sums, any(changed))


class _ExactTest(Sweep):
    """The sweep on the algorithm's problem. Its trips are no rounds, and set no inverter."""

    def __init__(self, algorithm: IterativeAlgorithm) -> None:
        super().__init__(_as_solved_by(algorithm), algorithm.rules, algorithm.net, ())
        self.mean_error_kvar = math.inf
        self._algorithm = algorithm
        self._solved_for: BusData | None = None
        self._comparison = _side_by_side([])

    @property
    def last_trip(self) -> float:
        """The sweep's stages bound its trips."""
        return math.inf

    async def end_trip(self, last: bool = False) -> None:
        """The last trip moves nothing. So a comparison that goes up with each costs no hop."""
        if not last:
            await self._compare()

    async def take(self) -> Status | None:
        """The status that every bus ends with; None to go on."""
        if self._solved_for:
            await self._compare()
            if (finding := await self._announce()) != Finding.SOLVE_AGAIN:
                return Status.CONVERGED if finding == Finding.OPTIMAL else None
        algorithm = self._algorithm
        self.bus, self._solved_for = _as_solved_by(algorithm), algorithm.bus
        self.start_from(self.bus.clip(algorithm.setpoint_kvar), algorithm.survey.here.feeder_r)
        status = await self.solve()
        if status == Status.CONVERGED:
            return status if await self._announce() == Finding.OPTIMAL else None
        # Without an answer to compare with, the next test tries again.
        self._solved_for = None
        return status if status == Status.INFEASIBLE else None

    async def _compare(self) -> None:
        net, bus, algorithm = self.net, self.bus, self._algorithm
        await net.take_time()
        below = _side_by_side(await net.from_children(Comparison))
        present, optimal, error_kvar, rating_kva, inverters, changed = below
        q_kvar = bus.clip(algorithm.setpoint_kvar)
        if net.parent:
            site = site_of(algorithm.survey.as_held(bus), bus.p_linear_kw + present.flow_kw)
            present = with_bus(present, bus, q_kvar, site)
            optimal = with_bus(optimal, bus, self.q_kvar, site)
            changed = changed or algorithm.bus != self._solved_for
        self._comparison = Comparison(
            present,
            optimal,
            error_kvar + abs(q_kvar - self.q_kvar),
            # The check does not count an inverter that `--max-inverters` has left out.
            rating_kva + bus.rating_kva * (bus.headroom_kvar > 0.0),
            inverters + (bus.rating_kva > 0.0),
            changed,
        )
        if net.parent:
            net.parent.send(self._comparison)

    async def _announce(self) -> int:
        finding, self.mean_error_kvar = await self.net.broadcast(Judgement, self._judge)
        return finding

    def _judge(self) -> Judgement:
        present, optimal, error_kvar, rating_kva, inverters, changed = self._comparison
        feeder = self._algorithm.survey.here
        best_kw = optimal.cost_kw_at(feeder.u)
        no_cost_kw = feeder.feeder_r * (NO_COST_SHARE * rating_kva) ** 2
        as_good = (
            abs(present.cost_kw_at(feeder.u) - best_kw) <= COST_TOLERANCE * best_kw + no_cost_kw
        )
        if self._algorithm.holds_limits:
            as_good = as_good and present.breach_at(feeder.u) <= BREACH_U
        near = error_kvar <= SHARE_OF_TOL * self.rules.tol * rating_kva
        finding = Finding.OPTIMAL if as_good and near else Finding.FAR
        if changed or (as_good and not near and feeder.lossless_line):
            finding = Finding.SOLVE_AGAIN
        return Judgement(int(finding), error_kvar / max(inverters, 1))
