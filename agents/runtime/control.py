"""A worker's connection to the coordinator, which carries orders one way and reports the other."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import zmq

from agents.runtime.host import Host
from protocol.codec import Message, decode_batch, encode_batch
from protocol.control import Report
from protocol.transport import sockets

BATCHES_PER_WAKE = 256
LAST_WORDS_MS = 500


class ControlChannel(ABC):
    gets_restarted = True  # somebody starts the process again if it dies

    def __init__(self, context: sockets.Context) -> None:
        self.socket = sockets.open_socket(context, zmq.DEALER, sockets.MAX_CONTROL_MESSAGE_BYTES)

    @abstractmethod
    def orders(self, running: Host | None) -> Iterator[Message]:
        """What the worker is to do now. `running` is its host, once the run has started."""

    def report(self, reports: Sequence[Report]) -> Iterable[Message]:
        """Returns any orders that follow at once."""
        self._send(reports)
        return ()

    def close(self, crashing: bool) -> None:
        """Called before the context ends, which then waits for what is still to be sent."""
        self.socket.linger = LAST_WORDS_MS if crashing else 0

    def _received(self) -> Iterator[Message]:
        for batch in sockets.drain(self.socket, BATCHES_PER_WAKE):
            yield from decode_batch(batch)

    def _send(self, messages: Iterable[Message]) -> None:
        with suppress(zmq.Again):
            self.socket.send(encode_batch(messages), zmq.DONTWAIT)
