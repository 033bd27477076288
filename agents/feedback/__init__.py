"""Voltage feedback: before each solve, a bus corrects its model from the voltage that it measures.

The model gives a squared voltage m₀ for the setpoints in force, and the meter shows the grid to
be at m₀ + offset. At other setpoints, where the model gives m, the bus expects

    v² = m₀ + offset + (1 + slope)·(m − m₀)

So a limit on v² is a limit on m, and the algorithm solves as usual with those limits. The offset
is measured anew at every step, and never summed, so nothing winds up while a limit is out of reach.
"""

import math
from typing import NamedTuple

from agents.feedback.estimate import Estimate
from agents.feedback.meter import Meter, allowed_gap_sq
from agents.feedback.model_flow import ModelFlow, Modelled
from agents.model.neighbourhood import Neighbourhood
from agents.stopping import Solver
from protocol.codec import wire
from protocol.control import Correction, Status
from protocol.local import BusData, Rules

# A bus keeps this many standard deviations of its estimate inside its limits.
MARGIN_DEVIATIONS = 0.5
LOWEST_LIMIT_SQ = 0.01
# An algorithm without soft limits has no answer to limits that cannot be met. It tries these shares
# of the correction in turn, so that feedback never leaves it idle where the model alone would not.
EASED_SHARES = (0.75, 0.5, 0.25, 0.0)


@wire
class ParentOffset(NamedTuple):
    """A bus's estimate, against which its children judge their meters."""

    offset_sq: float = 0.0
    doubt_sq: float = 0.0  # how far from it theirs may be, before their own lines add to that
    # What it has learnt in this step, which a child without a reading takes over.
    offset_change_sq: float = 0.0
    slope_change: float = 0.0


class _Knowledge(NamedTuple):
    estimate: Estimate | None = None
    meter: Meter = Meter()
    v_sq: float = 1.0  # in the model, from which the next power flow starts


class Feedback:
    """Corrects one bus's limits before each solve, and keeps what it has learnt between steps."""

    def __init__(self, rules: Rules, net: Neighbourhood) -> None:
        self._rules, self._net = rules, net
        # A step may be attempted several times, and its reading must count once.
        self._step, self._before, self._now = -1, _Knowledge(), _Knowledge()
        self.correction: Correction | None = None  # of the present solve, once it is known

    async def solve(self, solver: Solver, bus: BusData) -> Status:
        net, self.correction = self._net, None
        if net.step != self._step:
            self._step, self._before = net.step, self._now
        flow = ModelFlow(net, bus, exact=self._rules.model == "distflow")
        if modelled := await flow.solve(self._before.v_sq):
            self._now = await self._learn(bus, modelled)
        # Where the model has no operating point to compare with, the last estimate stands.
        ignored = self._now.meter.ignored if modelled else None
        self.correction = limits = Correction(*_limits_pu(bus, self._now.estimate), ignored)
        status = await self._solve_with(solver, bus, limits, 1.0)
        if status == Status.INFEASIBLE and not self._rules.soft_limits:
            for share in EASED_SHARES:
                net.begin_stage()
                if (ended := await self._solve_with(solver, bus, limits, share)) != status:
                    self.correction = limits._replace(eased=ended == Status.CONVERGED)
                    break
        return status

    async def _solve_with(
        self, solver: Solver, bus: BusData, limits: Correction, share: float
    ) -> Status:
        if self._net.parent:
            bus = bus._replace(
                v_min_pu=share * limits.v_min_pu + (1.0 - share) * bus.v_min_pu,
                v_max_pu=share * limits.v_max_pu + (1.0 - share) * bus.v_max_pu,
            )
        solver.reset(bus)
        return await solver.solve()

    async def _learn(self, bus: BusData, modelled: Modelled) -> _Knowledge:
        net, before, noise_pu = self._net, self._before, self._rules.noise_pu
        above = await net.parent.receive(ParentOffset) if net.parent else ParentOffset()
        parent_sq = bus.ratio_sq * above.offset_sq
        doubt_sq = above.doubt_sq + allowed_gap_sq(bus, modelled, is_substation=not net.parent)
        meter = before.meter.read(bus.measured, modelled.v_sq, parent_sq, doubt_sq, noise_pu)

        last = before.estimate or Estimate(modelled.idle_v_sq)
        expected = last.carried_to(modelled.v_sq)
        if meter.offset_sq is None:
            estimate = expected.moved_by(above.offset_change_sq, above.slope_change)
        else:
            estimate = last.updated(modelled.v_sq, meter.offset_sq, noise_pu)
            # This meter may be the one that is wrong, so the children may side with the parent.
            doubt_sq = abs(estimate.offset_sq - parent_sq)
        changes = estimate.offset_sq - expected.offset_sq, estimate.slope - expected.slope
        net.to_children(ParentOffset(estimate.offset_sq, doubt_sq, *changes))
        return _Knowledge(estimate, meter, modelled.v_sq)


def _limits_pu(bus: BusData, estimate: Estimate | None) -> tuple[float, float]:
    """The modelled voltages at which the real one is expected at its limits."""
    if estimate is None:
        return bus.v_min_pu, bus.v_max_pu
    low_sq, high_sq = bus.v_min_pu**2, bus.v_max_pu**2
    margin_sq = min(MARGIN_DEVIATIONS * estimate.noise_sq, (high_sq - low_sq) / 4.0)
    low_sq = max(estimate.modelled_sq_for(low_sq + margin_sq), LOWEST_LIMIT_SQ)
    high_sq = max(estimate.modelled_sq_for(high_sq - margin_sq), 2.0 * LOWEST_LIMIT_SQ)
    return math.sqrt(low_sq), math.sqrt(high_sq)
