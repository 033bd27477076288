"""The agent of an algorithm.

A solve is named by (step, attempt). The coordinator, playing the grid, starts a step by handing
over measurements. Any agent starts a new attempt when it learns that a neighbour has lost its
state; the number floods the tree, everyone calls `solve` again, and older envelopes are dropped.
An agent that has finished keeps listening, since it may yet be asked to go again.
"""

import math
from collections.abc import Coroutine, Sequence
from importlib.util import find_spec
from typing import Any, cast

from agents.algorithm import Algorithm, IterativeAlgorithm
from agents.algorithms import AlgorithmError, load_algorithm
from agents.feedback import Feedback
from agents.runtime.base_agent import BaseAgent
from agents.runtime.flows import MeanFlows
from agents.selection import Selection
from agents.stopping import Solver
from protocol.codec import Pair
from protocol.control import (
    Arrived,
    Begin,
    Command,
    CostKind,
    Final,
    Halt,
    Release,
    Sample,
    Samples,
    Status,
)
from protocol.envelope import Abort, Envelope, Restart
from protocol.faults import Lie, Slowdown
from protocol.local import AgentSpec, BusData
from protocol.observer import REJECTED
from protocol.setpoints import local_policy, nearest, shared_out
from protocol.three_phase import Shares

MAX_QUEUED_ENVELOPES = 256
SAMPLES_PER_REPORT = 64
NOT_BEGUN = -1
_WITH_POSITIONS = (Status.CONVERGED, Status.INFEASIBLE)


def next_sampled_round(sampled_round: int, keeps_history: bool = True) -> int:
    """Every round at first, then every 3 %, so that all agents sample the same few rounds."""
    return sampled_round + min((1 if keeps_history else 16) + sampled_round // 32, 64)


class _RoundsUsedUpError(Exception):
    """Ends an algorithm that has a loop of its own, and pays no heed to `--max-rounds`."""


class Agent(BaseAgent):
    def __init__(
        self, spec: AgentSpec, slowdowns: Sequence[Slowdown] = (), lies: Sequence[Lie] = ()
    ) -> None:
        super().__init__(spec, slowdowns, lies)
        self.net.step = NOT_BEGUN
        self.net.slowness_s = self._slowness_s if slowdowns else None
        if spec.needs_numpy and not find_spec("numpy"):
            raise AlgorithmError("needs numpy on three phases; see docs/reference/opendss.md")
        self.algorithm = self._new_algorithm(
            cast(type[Algorithm], load_algorithm(spec.rules.algorithm)), spec
        )
        self._solver = Solver(self.algorithm)
        limit = spec.rules.max_inverters
        self._selection = None if limit is None else Selection(self._solver, limit)
        self._feedback = Feedback(spec.rules, self.net) if spec.rules.feedback else None
        self._controlled = spec.bus, spec.bus.control_data
        self._crash_rounds = spec.crash_rounds
        tested = isinstance(self.algorithm, IterativeAlgorithm)
        # An iterative one is stopped in time, and its last round still gets a test.
        self._cut_off_round = spec.rules.max_rounds + tested
        self._keeps_history = spec.rules.keeps_history
        self._global_barrier = spec.rules.global_barrier
        self._weight_changes = sorted(spec.weight_changes, reverse=True)
        self._solve: Coroutine[None, None, Status] | None = None
        self._halted = False
        self._applied: Shares = ()
        self._samples: list[Sample] = []
        self._flows = MeanFlows()
        self._sampled_round, self._next_sampled_round = 0, 1

    @property
    def solving(self) -> bool:
        return self._solve is not None

    @property
    def setpoints(self) -> Shares:
        """What the algorithm in charge asks of each control, cut to that control's range."""
        return nearest(self._controls(), self._asked())

    def obey(self, command: Command) -> None:
        net = self.net
        match command:
            case Begin(_, step, bus) if step > net.step:
                net.step, self._halted, self.bus = step, False, bus or self.bus
                self._start_solve()
                net.abandoned_rounds = 0
            case Release(_, net.step, net.attempt, net.attempt_rounds):
                net.held_at_barrier = False
            case Halt(_, agent_lost):
                self._halted = True
                if agent_lost:
                    self._finish(Status.AGENT_LOST)
                elif self.final is None:
                    self._finish(Status.INTERRUPTED)

    def deliver(self, sender_id: int, envelope: Envelope) -> bool:
        net = self.net
        message: Any = envelope.message
        channel = net.by_id[sender_id]
        if envelope.attempt != net.attempt:
            if envelope.attempt < net.attempt:
                channel.pass_over(message)
                return False
            self.restart(envelope.attempt)
            self.deliver(sender_id, envelope)
            return True
        step, kind, queue = envelope.step, type(message), channel.queue
        if kind is Abort:
            if step == net.step:
                self.abort(message)
            return True
        if step < net.step or kind is Restart or (self.final and step == net.step):
            channel.pass_over(message)
            return False
        if not envelope.reliable:
            if channel.latest:
                channel.pass_over(channel.latest.message)
            channel.latest = envelope
            return False
        if len(queue) >= MAX_QUEUED_ENVELOPES:
            channel.pass_over(message, REJECTED)
        elif kind is Pair:
            queue.append((step, envelope.hops, message.first))
            queue.append((step, message.second_hops, message.second))
        else:
            queue.append((step, envelope.hops, message))
        return net.awaited is channel

    def advance(self, now_s: float) -> None:
        if self._solve is None:
            return
        self.net.now_s = now_s
        try:
            self._solve.send(None)
        except _RoundsUsedUpError:
            self._finish(Status.ROUND_LIMIT)
        except StopIteration as end:
            if not self._weight_changes or end.value != Status.CONVERGED:
                self._finish(end.value)
                return
            # The run was faster than this bus's plan: its answer is to a problem that has passed.
            self._change_weight()
            self.restart()
            self.advance(now_s)

    def restart(self, attempt: int | None = None) -> None:
        """Begin a new attempt: the given one, or the next."""
        net = self.net
        net.attempt = net.attempt + 1 if attempt is None else attempt
        for channel in net.channels:
            channel.pass_over_until(math.inf)
            channel.send(Restart())
        if net.step != NOT_BEGUN and not self._halted:
            self._start_solve()

    def abort(self, cause: Abort) -> None:
        """Give up this step because a bus is silent, and tell the neighbours who are left."""
        if self._halted:
            return
        self._halted = True
        for channel in self.net.channels:
            if channel.bus_id != cause.lost_id:
                channel.send(cause)
        self._finish(Status.AGENT_LOST, cause)

    def flush_samples(self) -> None:
        net, samples = self.net, tuple(self._samples)
        self.reports.append(Samples(self.bus_id, net.step, net.attempt, samples, self._counts()))
        self._samples.clear()

    def close(self) -> None:
        """Abandon the solve under way, if there is one."""
        if self._solve is not None:
            self._solve.close()
        self._solve = None
        net = self.net
        net.held_back = None
        net.awaited, net.wake_at_s = None, math.inf
        net.held_at_barrier = False
        net.enter(CostKind.METHOD)

    def _controls(self) -> Sequence[BusData]:
        """The `control_data` of the algorithm in charge, which is slow to make on three phases."""
        if (bus := self._solver.in_charge.bus) is not self._controlled[0]:
            self._controlled = bus, bus.control_data
        return self._controlled[1]

    def _asked(self) -> Shares:
        own = self._solver.in_charge
        curtailed_kw = float(own.curtailed_kw) if own.rules.curtail else 0.0
        # A user's algorithm may hold numpy's narrower floats, which cannot travel.
        return shared_out(self._controls(), curtailed_kw, float(own.setpoint_kvar), own.shares)

    def _new_algorithm(self, kind: type[Algorithm], spec: AgentSpec) -> Algorithm:
        return kind(spec.bus, spec.rules, self.net, spec.memory)

    def _start_solve(self) -> None:
        self.close()
        net = self.net
        for channel in net.channels:
            channel.pass_over_until(net.step - 1)
        net.abandoned_rounds += net.attempt_rounds
        net.round, net.staged_rounds, self.final = 0, 0, None
        self._sampled_round, self._next_sampled_round = 0, 1
        net.quiet_until_round = 0
        self._samples.clear()
        self._flows = MeanFlows()
        solver, selection = self._solver, self._selection
        solver.reset(self.bus)
        if self._feedback:
            self._solve = self._feedback.solve(solver, self.bus)
        else:
            self._solve = selection.solve(lambda: self.bus) if selection else solver.solve()

    def _on_round(self) -> None:
        net = self.net
        rounds = net.staged_rounds + net.round
        if rounds >= self._cut_off_round:
            raise _RoundsUsedUpError
        if rounds >= self._next_sampled_round:
            self._next_sampled_round = next_sampled_round(rounds, self._keeps_history)
            self._sample()
        while self._weight_changes and self._weight_changes[-1].after_round <= rounds:
            self._change_weight()
        if self._global_barrier or rounds in self._crash_rounds:
            net.held_at_barrier = True
            self.reports.append(Arrived(self.bus_id, net.step, net.attempt, rounds))
        if not (
            self._global_barrier or self._crash_rounds or self._weight_changes or self._slowdowns
        ):
            next_round = min(self._next_sampled_round, self._cut_off_round)
            net.quiet_until_round = next_round - net.staged_rounds

    def _sample(self) -> None:
        net = self.net
        self._sampled_round = rounds = net.staged_rounds + net.round
        primal, dual = self._solver.in_charge.residuals()
        fields = rounds, self.setpoints, primal, dual, net.now_s, net.messages, net.hops
        # A large sweep samples every trip, and the constructor is several times slower.
        self._samples.append(tuple.__new__(Sample, fields))
        if not self._solver.handover and (flows_kvar := self.algorithm.line_flows_kvar()):
            self._flows.add(flows_kvar, rounds)
        if len(self._samples) == SAMPLES_PER_REPORT:
            self.flush_samples()

    def _change_weight(self) -> None:
        weight_kw = self._weight_changes.pop().v_weight_kw
        self.bus = self.bus._replace(v_weight_kw=weight_kw)
        self._solver.set_bus(self.algorithm.bus._replace(v_weight_kw=weight_kw))

    def _finish(self, status: Status, cause: Abort | None = None) -> None:
        self.close()
        net, algorithm, bus = self.net, self.algorithm, self.bus
        if not self._halted and net.attempt_rounds > self._sampled_round:
            self._sample()  # so that the history ends with the last round
        if self._samples:
            self.flush_samples()
        for channel in net.channels:
            channel.pass_over_until(net.step)
        lost = status == Status.AGENT_LOST
        setpoints = local_policy(bus) if lost else self.setpoints
        asked = zip(setpoints, setpoints if lost else self._asked(), strict=True)
        correction = self._feedback.correction if self._feedback else None
        soft = algorithm.rules.soft_limits or (correction and correction.eased)
        softened = status == Status.INFEASIBLE and soft
        is_decided = status == Status.CONVERGED or lost or softened
        self._applied = nearest(bus.control_data, setpoints if is_decided else self._applied)
        self.final = Final(
            bus_id=self.bus_id,
            step=net.step,
            attempt=net.attempt,
            status=status.value,
            setpoints=setpoints,
            applied=self._applied,
            asked=tuple((kw, q_kvar) for (kw, _), (_, q_kvar) in asked),
            rounds=net.abandoned_rounds + net.attempt_rounds,
            counts=self._counts(),
            lost_id=cause.lost_id if cause else None,
            witness_id=cause.witness_id if cause else None,
            memory=algorithm.remember(),
            chosen=not self._selection or self._selection.chosen,
            handover=self._solver.handover,
            correction=correction,
            positions=algorithm.positions if status in _WITH_POSITIONS else (),
            flows_kvar=self._flows.kvar,
            flow_rounds=self._flows.rounds,
        )
        self.reports.append(self.final)
