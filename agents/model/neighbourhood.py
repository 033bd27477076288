"""An algorithm's whole view of the world: its parent, its children and the count of rounds.

Algorithms are coroutines, which `Agent` resumes by hand; there is no event loop. Sending only
appends to an outbox. An algorithm that waits on named neighbours alone sees the same messages in
the same order on any network, which is why synchronous runs are bit-identical everywhere.
"""

import math
from collections import deque
from collections.abc import Awaitable, Callable, Generator, Sequence
from types import coroutine
from typing import Any

from msgspec import Struct, structs

from protocol.codec import M, Message, Pair
from protocol.control import CostKind
from protocol.envelope import Abort, Envelope, Restart
from protocol.local import NO_PARENT, AgentSpec
from protocol.observer import REJECTED, UNREAD, Observer


@coroutine
def _nothing() -> Generator[None, None, None]:
    yield from ()


# A generator that has ended can be awaited again and again, far more cheaply than a new one.
_NO_WAIT = _nothing()
next(_NO_WAIT, None)


class Channel:
    """The two-way line to one neighbour."""

    __slots__ = ("_net", "bus_id", "latest", "observer", "queue")

    def __init__(self, net: "Neighbourhood", bus_id: int) -> None:
        self._net = net
        self.bus_id = bus_id
        self.observer = Observer(net.bus_id, bus_id)
        self.queue: deque[tuple[int, int, Message]] = deque()  # step, hops and message
        self.latest: Envelope | None = None

    def send(self, message: Message, reliable: bool = True) -> None:
        """Reliable messages arrive once and in order. Others may be lost: see `take_latest`."""
        net = self._net
        net.messages += 1
        if net.bias_kvar:
            message = net.falsified(message)
        number = net.staged_rounds + net.round + 1
        envelope = Envelope(net.step, net.attempt, net.hops + 1, reliable, message, number)
        net.outbox.append((self.bus_id, envelope))

    @coroutine
    def receive(self, kind: type[M]) -> Generator[None, None, M]:
        """Wait for this neighbour's next reliable message."""
        net, queue = self._net, self.queue
        while True:
            # A neighbour can be a step ahead, until this bus's own measurements arrive.
            while not queue or queue[0][0] != net.step:
                net.awaited, net.awaited_kind = self, kind
                yield
            net.awaited = None
            _, hops, message = queue.popleft()
            if type(message) is kind:
                if hops > net.hops:
                    net.hops = hops
                return message
            self.pass_over(message, REJECTED)
            net.on_other_kind(self, kind, message)

    def take_latest(self, kind: type[M]) -> M | None:
        """The newest unreliable message, if one has come since the last call."""
        envelope = self.latest
        if (
            envelope is None
            or envelope.step != self._net.step
            or type(envelope.message) is not kind
        ):
            return None
        self.latest = None
        self._net.hops = max(self._net.hops, envelope.hops)
        return envelope.message

    def pass_over(self, message: Message, cause: str = UNREAD) -> None:
        """Count a message as never read, unless it is the runtime's own."""
        for each in (message.first, message.second) if type(message) is Pair else (message,):
            if not isinstance(each, Restart | Abort):
                self.observer.passed_over(each, self._net.clock(), cause)

    def pass_over_until(self, last_step: float) -> None:
        """Drop what is waiting of this step and earlier ones."""
        while self.queue and self.queue[0][0] <= last_step:
            self.pass_over(self.queue.popleft()[2])
        if self.latest and self.latest.step <= last_step:
            self.pass_over(self.latest.message)
            self.latest = None


class Neighbourhood:
    """The public methods, `parent`, `children`, `channels` and `round` are for algorithms."""

    def __init__(self, spec: AgentSpec, on_round: Callable[[], None]) -> None:
        self.bus_id = spec.bus_id
        self.by_id = {i: Channel(self, i) for i in spec.neighbour_ids}
        self.channels = list(self.by_id.values())
        self.parent = None if spec.parent_id == NO_PARENT else self.by_id[spec.parent_id]
        self.children = [self.by_id[bus_id] for bus_id in spec.child_ids]
        self.round = 0  # rounds ended in this call of `solve`
        self.staged_rounds = 0  # and in earlier calls of this attempt
        self.abandoned_rounds = 0  # and in earlier attempts at this step
        self._max_rounds = spec.rules.max_rounds
        self.step = self.attempt = self.hops = self.messages = 0
        self.outbox: list[tuple[int, Envelope]] = []
        self.pairs_swaps = False
        # Set by a simulator that can run ADMM's rounds up to the given one for the whole tree.
        self.run_on_arrays: Callable[[int], Awaitable[None]] | None = None
        self.held_back: tuple[Sequence[Message], int] | None = None  # for the next swap, with hops
        self.now_s = 0.0  # when the agent last ran
        self.clock: Callable[[], float] = lambda: self.now_s  # its host's
        # What the coroutine is waiting for, if anything.
        self.awaited: Channel | None = None
        self.awaited_kind: type | None = None
        # Told of a message that `receive` discards, and of the kind that it expected.
        self.on_other_kind: Callable[[Channel, type, Message], None] = lambda *_: None
        self.wake_at_s = math.inf
        self.held_at_barrier = False
        self._on_round = on_round
        self.quiet_until_round = 0  # before this one, `on_round` has nothing to do
        # Injected faults: the extra seconds that a round takes now, and a lie in these messages.
        self.slowness_s: Callable[[], float] | None = None
        self.bias_kvar: Callable[[], float] | None = None
        self._beliefs: tuple[type, ...] = ()
        self._cost_kind = CostKind.METHOD
        self._messages_by_kind, self._hops_by_kind = [0] * len(CostKind), [0] * len(CostKind)

    @property
    def attempt_rounds(self) -> int:
        return self.staged_rounds + self.round

    @property
    def last_round(self) -> int:
        """The value of `round` at which the run's limit is used up."""
        return self._max_rounds - self.abandoned_rounds - self.staged_rounds

    def begin_stage(self) -> None:
        """Count rounds from zero again, before another `solve` within one attempt."""
        self.staged_rounds, self.round, self.quiet_until_round = self.attempt_rounds, 0, 0

    def enter(self, phase: CostKind, beliefs: tuple[type, ...] = ()) -> None:
        """Book what follows to this kind of cost, in which a lying bus falsifies `beliefs`."""
        self.spent()
        self._cost_kind, self._beliefs = phase, beliefs

    def spent(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The messages and the hops so far, by kind."""
        messages, hops = self._messages_by_kind, self._hops_by_kind
        messages[self._cost_kind] += self.messages - sum(messages)
        hops[self._cost_kind] += self.hops - sum(hops)
        return tuple(messages), tuple(hops)

    def falsified(self, message: Any) -> Any:
        if type(message) not in self._beliefs or not (
            self.bias_kvar and (bias := self.bias_kvar())
        ):
            return message
        replace = structs.replace if isinstance(message, Struct) else type(message)._replace
        if isinstance(message.q_kvar, tuple):  # by phase
            each_kvar = bias / max(len(message.q_kvar), 1)
            return replace(message, q_kvar=tuple(q + each_kvar for q in message.q_kvar))
        return replace(message, q_kvar=message.q_kvar + bias)

    @coroutine
    def swap(self, messages: Sequence[M], can_wait: bool = False) -> Generator[None, None, list[M]]:
        """Send each of `channels` its message, and wait for one of the same kind from each.

        `can_wait` promises that another swap comes next, and that no neighbour passes it for this
        one. Each message may then share a frame with the next swap's. If neighbours take turns at
        that, a process wakes once for two rounds, and still no round waits for more than one hop.
        """
        if self.bias_kvar:
            messages = list(map(self.falsified, messages))
        channels, step, hops, index = self.channels, self.step, self.hops + 1, 0
        self.messages += len(channels)
        if can_wait and self.pairs_swaps:
            self.held_back = messages, hops
        else:
            earlier, first_hops = self.held_back or ((), hops)
            self.held_back, number = None, self.staged_rounds + self.round + 1
            for channel in channels:
                message = (
                    Pair(earlier[index], messages[index], hops) if earlier else messages[index]
                )
                envelope = Envelope(step, self.attempt, first_hops, True, message, number)
                self.outbox.append((channel.bus_id, envelope))
                index += 1
        kind: type[M] = type(messages[0])
        heard: list[M] = []
        for channel in channels:
            # The usual case of `receive`, without the cost of a generator for each message.
            queue = channel.queue
            while not queue:
                self.awaited, self.awaited_kind = channel, kind
                yield
            sent_step, hops, received = queue[0]
            if sent_step == step and type(received) is kind:
                queue.popleft()
                if hops > self.hops:
                    self.hops = hops
                heard.append(received)
            else:
                heard.append((yield from channel.receive(kind)))
        self.awaited = None
        return heard

    async def from_children(self, kind: type[M]) -> list[M]:
        """One message from each child, always in the same order."""
        return [await child.receive(kind) for child in self.children]

    def to_children(self, message: Message) -> None:
        for child in self.children:
            child.send(message)

    async def gather(self, own: M, combine: Callable[[M, M], M]) -> M:
        """Fold the children's totals into `own` and pass it up. Returns the subtree's total."""
        for child in self.children:
            own = combine(own, await child.receive(type(own)))
        if self.parent:
            self.parent.send(own)
        return own

    async def broadcast(self, kind: type[M], decide: Callable[[], M]) -> M:
        """What the substation decides, handed down to every bus."""
        message = await self.parent.receive(kind) if self.parent else decide()
        self.to_children(message)
        return message

    def end_round(self) -> Awaitable[None]:
        """Count a round. All agents must end the same rounds, once the setpoint is up to date.

        With the global barrier this waits for every other agent to end the round, so it must not
        come before a send that they need for that.
        """
        self.round += 1
        return _NO_WAIT if self.round < self.quiet_until_round else self._end_eventful_round()

    def skip_to(self, round_number: int, hops: int) -> None:
        """Count the rounds that were run for this bus, of which only the last may be eventful."""
        self.messages += (round_number - self.round) * len(self.channels)
        self.round, self.hops = round_number, hops
        if round_number >= self.quiet_until_round:
            self._on_round()

    @coroutine
    def _end_eventful_round(self) -> Generator[None, None, None]:
        self._on_round()
        if self.slowness_s:
            yield from self.take_time()
        while self.held_at_barrier:
            yield

    @coroutine
    def take_time(self) -> Generator[None, None, None]:
        """Be as slow as the fault plan says that this bus is in each round."""
        if self.slowness_s and (busy_s := self.slowness_s()):
            yield from self.pause(busy_s)

    @coroutine
    def pause(self, seconds: float) -> Generator[None, None, None]:
        self.wake_at_s = self.now_s + seconds
        while self.now_s < self.wake_at_s:
            yield
        self.wake_at_s = math.inf
