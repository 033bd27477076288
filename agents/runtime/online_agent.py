"""The agent of a controller.

Its one pass at set-up is reliable, and each agent keeps what it sent in it. So a neighbour that
comes back is simply told again, and nobody else starts anew. A neighbour that is silent for the
peer timeout is left out of the pass.

After that, each `Sense` is one period. A message bears its period's number, and is read from the
next one on. So a run on timely links is the same in both engines.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, cast

from agents.algorithm import MistakeError
from agents.algorithms import ALGORITHMS, load_algorithm
from agents.controller import Action, Controller, Heard, Inbox
from agents.model.neighbourhood import Channel
from agents.runtime.base_agent import BaseAgent
from agents.runtime.diagnosis import check_travels, describe_error, place_of_error
from agents.runtime.flows import RecentFlows
from protocol.codec import Message, wire
from protocol.control import (
    Applied,
    Begin,
    Command,
    CostKind,
    Final,
    Halt,
    Mistake,
    Samples,
    Sense,
    Status,
)
from protocol.envelope import Abort, Envelope
from protocol.faults import Lie, Slowdown
from protocol.local import AgentSpec
from protocol.measurement import InverterReading
from protocol.setpoints import spread
from protocol.three_phase import Shares

# However long a period is, an agent waits for this many before it gives up its inverters.
LEAST_PATIENCE_PERIODS = 10
FLOW_SAMPLE_PERIODS = 8


@wire
class Nothing(NamedTuple):
    """Stands for None in the pass at set-up."""


class _Neighbour:
    """The two newest messages of one neighbour, since the very newest may be from this period."""

    __slots__ = ("channel", "early", "is_new", "newest")

    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self.newest: Envelope | None = None
        self.early: Envelope | None = None
        self.is_new = False


class OnlineAgent(BaseAgent):
    def __init__(
        self, spec: AgentSpec, slowdowns: Sequence[Slowdown], lies: Sequence[Lie], timeout_s: float
    ) -> None:
        super().__init__(spec, slowdowns, lies)
        self._spec, self._period_s = spec, spec.rules.period_s
        self._patience = max(timeout_s / self._period_s, LEAST_PATIENCE_PERIODS)  # in periods
        self._kind = kind = cast(type[Controller], load_algorithm(spec.rules.algorithm))
        self._is_users = spec.rules.algorithm not in ALGORITHMS
        self._controller: Controller | None = None
        self._neighbours = {i: _Neighbour(channel) for i, channel in self.net.by_id.items()}
        self._controls = spec.bus.control_data
        # With their ranges, as they were last measured.
        self._inverters = tuple(
            InverterReading(0.0, 0.0, 0.0, x.p_pv_kw, *x.q_range_kvar)
            for x in self._controls
            if x.rating_kva
        )
        self._has_pass = (kind.gather, kind.set_up) != (Controller.gather, Controller.set_up)
        # The pass, by neighbour.
        self._told: dict[int, Message] = {}
        self._learnt: dict[int, Message | None] = {}
        self._has_begun = self._has_gathered = self._is_set_up = False
        self._sense: Sense | None = None
        self._period = -1
        self._shares: Shares | None = None
        self._delayed: Action | None = None  # of a slow bus
        # The periods of its newest reading and message. The first one sent stands in for that.
        self._read_period = self._contact_period = math.inf
        self._is_cut_off = False
        self._flows = RecentFlows()

    @property
    def solving(self) -> bool:
        return self._has_begun and not (self._is_set_up or self.final)

    @property
    def setpoints(self) -> Shares:
        return self._shares or ((0.0, 0.0),) * len(self._controls)

    def obey(self, command: Command) -> None:
        if type(command) is Sense:
            if command.period > self._period:  # a remote coordinator repeats itself
                self._sense, self._period, self._has_begun = command, command.period, True
        elif isinstance(command, Begin):
            self._has_begun = True
        elif isinstance(command, Halt) and not self.final:
            self._finish(Status.INTERRUPTED if command.agent_lost else Status.CONVERGED)

    def deliver(self, sender_id: int, envelope: Envelope) -> bool:
        if envelope.reliable:
            message = envelope.message
            self._learnt.setdefault(sender_id, None if type(message) is Nothing else message)
            return not self._is_set_up
        neighbour = self._neighbours[sender_id]
        if neighbour.early:
            self._accept(neighbour)
        neighbour.early = envelope
        return False

    def advance(self, now_s: float) -> None:
        net, sense, self._sense = self.net, self._sense, None
        if self.final or not self._has_begun:
            return
        net.now_s = now_s
        try:
            if not self._is_set_up:
                self._take_pass()
            if self._delayed and now_s >= net.wake_at_s:
                self._act(self._delayed)
                self._delayed, net.wake_at_s = None, math.inf
            if sense and self._is_set_up and not self._delayed:
                self._step(sense)
            if sense and sense.period % FLOW_SAMPLE_PERIODS == 0 and self._is_set_up:
                assert self._controller
                self._flows.add(self._controller.line_flows_kvar(), sense.period)
        except (Exception, SystemExit) as error:
            if not self._is_users:
                raise
            self._fail(error)
        if sense:
            fields = self.bus_id, sense.period, self._shares, self._is_cut_off
            if sense.asks_counts:
                self.flush_samples()
            self.reports.append(tuple.__new__(Applied, fields))

    def restart(self) -> None:
        for bus_id, message in self._told.items():
            self.net.by_id[bus_id].send(message)

    def abort(self, cause: Abort) -> None:
        self._learnt.setdefault(cause.lost_id, None)
        # The link has forgotten it, and that neighbour may only be cut off.
        if cause.lost_id in self._told and not self.final:
            self.net.by_id[cause.lost_id].send(self._told[cause.lost_id])

    def flush_samples(self) -> None:
        self.reports.append(Samples(self.bus_id, 0, 0, (), self._counts()))

    def close(self) -> None:
        self._delayed, self.net.wake_at_s = None, math.inf

    def _take_pass(self) -> None:
        net, learnt, spec = self.net, self._learnt, self._spec
        if not self._controller:
            self._controller = self._kind(self.bus, spec.rules, bool(net.parent), len(net.children))
        if self._has_pass and not self._has_gathered:
            if not all(child_id in learnt for child_id in spec.child_ids):
                return
            self._has_gathered = True
            upward = self._controller.gather([learnt[child_id] for child_id in spec.child_ids])
            self._tell([net.parent] if net.parent else [], upward)
        if self._has_pass:
            if net.parent and spec.parent_id not in learnt:
                return
            self._tell(net.children, self._controller.set_up(learnt.get(spec.parent_id)))
        self._is_set_up = True

    def _tell(self, channels: Sequence[Channel], message: Message | None) -> None:
        for channel in channels:
            self._told[channel.bus_id] = told = Nothing() if message is None else message
            if self._is_users and self.encodes:
                check_travels(told)
            channel.send(told)

    def _accept(self, neighbour: _Neighbour) -> None:
        """Make its early message the newest."""
        if neighbour.is_new and neighbour.newest:
            neighbour.channel.pass_over(neighbour.newest.message)
        neighbour.newest, neighbour.early, neighbour.is_new = neighbour.early, None, True

    def _step(self, sense: Sense) -> None:
        net, period, period_s = self.net, sense.period, self._period_s
        net.step = net.round = period
        heard: list[Heard | None] = []
        heard_period = -1
        for neighbour in self._neighbours.values():
            if neighbour.early and neighbour.early.step < period:
                self._accept(neighbour)
            if not (newest := neighbour.newest):
                heard.append(None)
                continue
            age_s = (period - newest.step) * period_s
            heard.append(tuple.__new__(Heard, (newest.message, age_s, neighbour.is_new)))
            heard_period, neighbour.is_new = max(heard_period, newest.step), False
            net.hops = max(net.hops, newest.hops)
        if heard_period >= 0:
            self._contact_period = heard_period
        if sense.measured:
            self._inverters, self._read_period = sense.measured.inverters, period
        elif self._read_period == math.inf:
            self._read_period = period
        self._is_cut_off = period - min(self._contact_period, self._read_period) > self._patience
        inbox = Inbox(heard[0], heard[1:]) if net.parent else Inbox(None, heard)
        assert self._controller
        action = self._controller.step(sense.measured, inbox)
        if self._is_users:
            self._check(action)
        if self._slowdowns and (busy_s := self._slowness_s()):
            self._delayed, net.wake_at_s = action, net.now_s + busy_s
        else:
            self._act(action)

    def _act(self, action: Action) -> None:
        net, (q_kvar, to_parent, to_children, curtailed_kw) = self.net, action
        if net.bias_kvar:
            net.enter(CostKind.METHOD, self._kind.beliefs)
        if to_parent is not None and net.parent:
            net.parent.send(to_parent, reliable=False)
        for child, message in zip(net.children, to_children, strict=False):
            if message is not None:
                child.send(message, reliable=False)
        if net.outbox and self._contact_period == math.inf and not net.outbox[-1][1].reliable:
            self._contact_period = self._period
        if (q_kvar is None and curtailed_kw is None) or not (inverters := self._inverters):
            return
        each_kw: Sequence[float]
        each_kvar: Sequence[float]
        each_kw, each_kvar = zip(*self.setpoints, strict=True)
        if q_kvar is not None:
            each_kvar = _by_inverter(q_kvar, [(x.q_min_kvar, x.q_max_kvar) for x in inverters])
        if curtailed_kw is not None and self._spec.rules.curtail:
            each_kw = _by_inverter(curtailed_kw, [(0.0, x.available_kw) for x in inverters])
        self._shares = tuple(zip(each_kw, each_kvar, strict=True))

    def _check(self, action: Any) -> None:
        if not isinstance(action, Action):
            raise MistakeError(f"`step` must return an Action, and it returned {action!r:.60}")
        count, children = len(self._inverters), len(self.net.children)
        given: dict[str, Any] = {"q_kvar": action.q_kvar, "curtailed_kw": action.curtailed_kw}
        for name, value in (each for each in given.items() if each[1] is not None):
            values = list(value) if _is_list(value) else [value] * count
            if len(values) != count:
                raise MistakeError(f"`{name}` needs a total, or a value for each of {count}")
            if not all(map(_is_finite, values)):
                raise MistakeError(f"its setpoint `{name}` is {value!r:.60}, not a finite number")
        to_children = action.to_children
        if type(to_children) not in (list, tuple) or len(to_children) not in (0, children):
            raise MistakeError(f"`to_children` needs a list of {children}, one for each child")
        for message in (action.to_parent, *to_children) if self.encodes else ():
            if message is not None:
                check_travels(message)

    def _fail(self, error: BaseException) -> None:
        text = str(error) if isinstance(error, MistakeError) else describe_error(error, None)
        self.mistake = Mistake(self.bus_id, 0, max(self._period, 0) + 1, self.net.hops, text)
        if isinstance(error, Exception) and place_of_error(error):
            self.raised = error
        self.net.outbox.clear()
        self.reports.append(self.mistake)
        self._finish(Status.DIVERGED)

    def _finish(self, status: Status) -> None:
        self.close()
        shares, periods = self.setpoints, self._period + 1
        self.final = Final(
            self.bus_id, 0, 0, status.value, shares, shares, shares, periods, self._counts(),
            lost_id=None, witness_id=None, memory=(),
            flows_kvar=self._flows.mean.kvar, flow_rounds=self._flows.mean.rounds,
        )  # fmt: skip
        self.reports.append(self.final)


def _is_list(value: Any) -> bool:
    is_sized = hasattr(value, "__len__") and not isinstance(value, Mapping | set)
    return is_sized and getattr(value, "ndim", 1) > 0


def _is_finite(value: Any) -> bool:
    with suppress(TypeError, OverflowError):
        return math.isfinite(value)
    return False


def _by_inverter(value: Any, ranges: Sequence[tuple[float, float]]) -> list[float]:
    """Each inverter's own value, or its share of a total."""
    if type(value) is list or _is_list(value):
        return list(map(float, value))
    return spread(float(value), [0.0] * len(ranges), ranges)
