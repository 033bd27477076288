"""The agent of a user's algorithm, which turns that algorithm's mistakes into reports.

It looks at every setpoint and every message, so varmesh's own algorithms run without it. What one
bus can see is a `Mistake`. A deadlock takes two, so a bus that is at rest reports its `WaitState`,
and the coordinator compares them.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any, cast

from agents.algorithm import Algorithm, IterativeAlgorithm, MistakeError
from agents.algorithms.baselines import NoControl
from agents.model.neighbourhood import Channel
from agents.runtime.agent import MAX_QUEUED_ENVELOPES, Agent
from agents.runtime.diagnosis import (
    check_travels,
    describe_error,
    nan_field,
    place_of_error,
    place_of_wait,
)
from agents.stopping import Solver
from protocol.codec import Message, Pair, is_users
from protocol.control import NEIGHBOUR, Command, Mistake, Status, WaitState
from protocol.envelope import Abort, Envelope, Restart
from protocol.faults import Lie, Slowdown
from protocol.link import WINDOW
from protocol.local import AgentSpec

# An algorithm that can end as `diverged` has this many rounds, and a quarter more, to notice a NaN.
ROUNDS_TO_NOTICE = 20
# So many messages for each neighbour in one round mean a loop that never ends its round. Only an
# `IterativeAlgorithm` has to count rounds, so any other may go on for as long as `--max-rounds`.
MAX_MESSAGES_PER_ROUND = 5000

Addressed = tuple[int, Envelope]


class _Outbox(list[Addressed]):
    """Counts what a bus sends, and has it checked unless it is plainly in order."""

    def __init__(self, check: Callable[[int, Envelope], None]) -> None:
        super().__init__()
        self.sent: dict[int, int] = {}  # reliable envelopes in this solve, by neighbour
        self.left_in_round = 0  # of the user's messages
        self.flat_kinds: set[type] = set()  # that have passed the check, and hold only numbers
        self._check = check

    def append(self, addressed: Addressed) -> None:
        to_id, envelope = addressed
        message: Any = envelope.message
        try:
            # Any NaN makes the sum NaN.
            is_plain = type(message) in self.flat_kinds and (x := sum(message)) == x
        except (TypeError, OverflowError):
            is_plain = False
        if is_plain and self.left_in_round:
            self.left_in_round -= 1
        else:
            self._check(to_id, envelope)
        if envelope.reliable and type(message) is not Restart:
            self.sent[to_id] += 1
        list.append(self, addressed)


class PluginAgent(Agent):
    def __init__(
        self, spec: AgentSpec, slowdowns: Sequence[Slowdown] = (), lies: Sequence[Lie] = ()
    ) -> None:
        self._failed_start: BaseException | None = None
        self._has_sent_nan = False
        # The first setpoint that is not finite: a mistake, unless `diverged` soon follows.
        self._not_finite: Mistake | None = None
        # Reliable envelopes in this attempt, by step and neighbour.
        self._received: defaultdict[tuple[int, int], int] = defaultdict(int)
        self._discarded: dict[int, str] = {}  # why a neighbour's message was, in this solve
        self._has_moved, self._has_reported = True, False
        super().__init__(spec, slowdowns, lies)
        self.net.outbox = self._outbox = _Outbox(self._check_envelope)
        self._outbox.sent = dict.fromkeys(self.net.by_id, 0)
        self._count_round = self.net.end_round
        self.net.end_round = self._end_round  # type: ignore[method-assign]
        self.net.on_other_kind = self._on_other_kind
        kind = type(self.algorithm)
        self._may_diverge, self._message_limit = True, MAX_MESSAGES_PER_ROUND
        if issubclass(kind, IterativeAlgorithm):
            self._may_diverge = kind.has_diverged is not IterativeAlgorithm.has_diverged
        else:
            self._message_limit = max(self._message_limit, spec.rules.max_rounds)
        self._message_limit *= len(self.net.channels)

    def obey(self, command: Command) -> None:
        super().obey(command)
        if self._failed_start and not self.mistake:
            self._fail(self._failed_start)

    def deliver(self, sender_id: int, envelope: Envelope) -> bool:
        net = self.net
        if (
            envelope.attempt == net.attempt
            and envelope.reliable
            and type(envelope.message) is not Restart
        ):
            self._received[envelope.step, sender_id] += 1
            if len(net.by_id[sender_id].queue) >= MAX_QUEUED_ENVELOPES:
                self._discarded[sender_id] = f"what came beyond {MAX_QUEUED_ENVELOPES} unread ones"
        return Agent.deliver(self, sender_id, envelope)  # quicker than `super`

    def restart(self, attempt: int | None = None) -> None:
        self._received.clear()
        super().restart(attempt)

    def advance(self, now_s: float) -> None:
        net, self._has_moved = self.net, True
        try:
            Agent.advance(self, now_s)
            if not (net.awaited or net.held_at_barrier or net.wake_at_s < math.inf) and self._solve:
                raise MistakeError(
                    f"it awaits{place_of_wait(self._solve)} something that is not a call of "
                    "`self.net`; an agent has no event loop"
                )
            if self.encodes and len(net.outbox) > WINDOW:
                self._check_burst()
        except (Exception, SystemExit) as error:
            self._fail(error)

    def watch(self) -> None:
        """Called now and then. Reports what the bus waits for, if it has not moved in between."""
        if self._has_moved:
            self._has_moved = self._has_reported = False
        elif not self._has_reported:
            self._has_reported = True
            self._report_wait()

    def close(self) -> None:
        with suppress(Exception):  # from a `finally` of the user's
            if self._solve is not None:
                self._solve.close()
        self._solve = None
        super().close()

    def _new_algorithm(self, kind: type[Algorithm], spec: AgentSpec) -> Algorithm:
        try:
            algorithm = super()._new_algorithm(kind, spec)
            if not hasattr(algorithm, "net"):
                raise MistakeError("its `__init__` must call `super().__init__`")
        except (Exception, SystemExit) as error:
            self._failed_start = error  # reported once the coordinator listens
            return super()._new_algorithm(NoControl, spec)
        return algorithm

    def _start_solve(self) -> None:
        for key in [key for key in self._received if key[0] < self.net.step]:
            del self._received[key]
        self._outbox.sent = dict.fromkeys(self.net.by_id, 0)
        self._outbox.left_in_round = self._message_limit
        self._discarded.clear()
        self._has_sent_nan = False
        super()._start_solve()

    def _end_round(self) -> Awaitable[None]:
        algorithm, self._outbox.left_in_round = self.algorithm, self._message_limit
        try:
            is_finite = math.isfinite(algorithm.setpoint_kvar + algorithm.curtailed_kw)
        except (TypeError, OverflowError):
            is_finite = False
        if not is_finite or self._not_finite:
            rounds = self.net.attempt_rounds + 1
            self._check_setpoints(rounds)
            if (first := self._not_finite) and rounds >= 1.25 * first.round + ROUNDS_TO_NOTICE:
                raise MistakeError(first.text)
        return self._count_round()

    def _sample(self) -> None:
        residuals: Any = self._solver.in_charge.residuals()
        if not (_are_floats(residuals) and len(residuals) == 2):
            raise MistakeError(f"`residuals` must return two floats, not {residuals!r:.60}")
        super()._sample()

    def _finish(self, status: Status, cause: Abort | None = None) -> None:
        try:
            if not self._halted:
                self._check_end(status)
            elif status == Status.INTERRUPTED:  # a step may be too short for `watch`
                self._report_wait()
            if self._not_finite and status != Status.DIVERGED:
                raise MistakeError(self._not_finite.text)
            self._not_finite = None
            if not _are_floats(memory := self.algorithm.remember()):
                raise MistakeError(f"`remember` must return a tuple of floats, not {memory!r:.60}")
            if not self._halted:
                self.reports.append(self._wait_state()._replace(ended=status.value))
            super()._finish(status, cause)
        except (Exception, SystemExit) as error:
            self._fail(error)

    def _check_end(self, status: object) -> None:
        if not isinstance(status, Status):
            raise MistakeError(
                "`solve` must return a Status, such as Status.CONVERGED, and it returned "
                f"{status!r:.60}"
            )
        if status != Status.DIVERGED:
            self._check_setpoints(max(self.net.attempt_rounds, 1))

    def _check_setpoints(self, round_number: int) -> None:
        algorithm = self.algorithm
        values = ("q_kvar", algorithm.setpoint_kvar), ("curtailed_kw", algorithm.curtailed_kw)
        for name, value in values:
            try:
                if math.isfinite(value):
                    continue
            except (TypeError, OverflowError):
                text = f"its setpoint `{name}` is {value!r:.60}, which is not a number"
                raise MistakeError(text, round_number) from None
            what = "infinite" if value == value else "NaN, not a number"
            text = f"its setpoint `{name}` is {what}"
            self._not_finite = self._not_finite or self._mistake(text, round_number, None)
            if not self._may_diverge:
                raise MistakeError(text)

    def _check_envelope(self, to_id: int, envelope: Envelope) -> None:
        sent: Any = envelope.message
        rounds, outbox = self.net.attempt_rounds, self._outbox
        for message in (sent.first, sent.second) if type(sent) is Pair else (sent,):
            if not is_users(type(message)):
                continue
            if not self._has_sent_nan and (field := nan_field(message)):
                self._has_sent_nan = True
                text = f"it sent NaN, not a number, to {NEIGHBOUR} in {field}"
                self.reports.append(self._mistake(text, rounds + 1, to_id)._replace(is_hint=True))
            if self.encodes:
                check_travels(message)
            elif isinstance(message, tuple) and _are_floats(message):
                outbox.flat_kinds.add(type(message))
            if not outbox.left_in_round:
                raise MistakeError(
                    f"it has sent {self._message_limit:,} messages without ending a round; each "
                    "round needs `await self.net.end_round()`"
                )
            outbox.left_in_round -= 1

    def _check_burst(self) -> None:
        counts = Counter(to_id for to_id, envelope in self.net.outbox if envelope.reliable)
        for to_id, count in counts.items():
            if count > WINDOW:
                raise MistakeError(
                    f"it sent {NEIGHBOUR} {count:,} messages without waiting for any, and a link "
                    f"holds {WINDOW}",
                    neighbour_id=to_id,
                )

    def _on_other_kind(self, channel: Channel, kind: type, message: Message) -> None:
        expected, found = getattr(kind, "__name__", repr(kind)), type(message).__name__
        if not is_users(kind):
            # A stopping test passes over what the algorithm has left unread.
            self._discarded[channel.bus_id] = f"an unread {found}"
            return
        if not isinstance(kind, type):
            raise MistakeError(f"`receive` takes the class of a message, not {kind!r:.60}")
        text = f"it waited for {expected} from {NEIGHBOUR}, which sent {found}"
        if not is_users(type(message)):
            text += " of the stopping test: every bus must end the same rounds"
        raise MistakeError(text, neighbour_id=channel.bus_id)

    def _wait_state(self) -> WaitState:
        net = self.net
        sent = tuple(self._outbox.sent.items())
        return WaitState(self.bus_id, net.step, net.attempt, net.attempt_rounds, sent)

    def _report_wait(self) -> None:
        net, channel = self.net, self.net.awaited
        if net.held_at_barrier and self._global_barrier:
            self.reports.append(self._wait_state()._replace(at_barrier=True))
        elif channel and all(step != net.step for step, _, _ in channel.queue):
            state = self._wait_state()._replace(
                awaited_id=channel.bus_id,
                received=self._received[net.step, channel.bus_id],
                kind=getattr(net.awaited_kind, "__name__", repr(net.awaited_kind)),
                place=place_of_wait(self._solve),
                discarded=self._discarded.get(channel.bus_id, ""),
            )
            self.reports.append(state)

    def _mistake(self, text: str, round_number: int | None, neighbour_id: int | None) -> Mistake:
        net = self.net
        round_number = net.attempt_rounds + 1 if round_number is None else round_number
        return Mistake(self.bus_id, net.step, round_number, net.hops, text, neighbour_id)

    def _fail(self, error: BaseException) -> None:
        """Report the first mistake, and end without running any more of the user's code."""
        if isinstance(error, MistakeError):
            found = self._mistake(str(error), error.round_number, error.neighbour_id)
        else:
            found = self._mistake(describe_error(error, self.algorithm), None, None)
        self.mistake = self.mistake or self._not_finite or found
        is_exception = isinstance(error, Exception) and not isinstance(error, MistakeError)
        if self.mistake is found and is_exception and place_of_error(error):
            self.raised = cast(Exception, error)
        self.reports.append(self.mistake)
        self.close()
        if not self._halted:
            self.net.outbox.clear()
        self.algorithm = NoControl(self.bus, self.algorithm.rules, self.net, ())
        self._solver, self._halted = Solver(self.algorithm), True
        super()._finish(Status.DIVERGED)


def _are_floats(values: Any) -> bool:
    return isinstance(values, tuple | list) and all(isinstance(x, int | float) for x in values)
