"""An agent's end of one link: the reliable link, the faults on the way out, and the observer."""

import math

from protocol import frames
from protocol.codec import MalformedError, Message
from protocol.envelope import Envelope
from protocol.faults import Injector
from protocol.link import Link, StaleFrameError
from protocol.observer import REJECTED, REPEATED, Observer


class Port:
    def __init__(self, link: Link, observer: Observer, injector: Injector | None = None) -> None:
        self.link, self.observer, self.injector = link, observer, injector

    def is_sending(self, now_s: float) -> bool:
        """Whether frames wait for a slow link."""
        return self.injector is not None and self.injector.busy_until_s > now_s

    def transmit(
        self, frame: bytes, now_s: float, ended_rounds: int, message: Message | None = None
    ) -> list[tuple[float, bytes]]:
        """What arrives at the other end, and when. `message` is given when it first goes out."""
        if not (injector := self.injector):
            self.observer.sent(frame, message, now_s, ())
            return [(now_s, frame)]
        arrivals, fate = injector.carry(frame, now_s, ended_rounds)
        self.observer.sent(frame, message, now_s, fate)
        if injector.bandwidth_bps < math.inf:
            # The ack, too, has to be sent, and may find another frame before it.
            answer_s = 2 * 8.0 * frames.MIN_FRAME_BYTES / injector.bandwidth_bps
            self.link.note_departure(frame, injector.busy_until_s + answer_s)
        return arrivals

    def receive(self, frame: bytes, now_s: float) -> tuple[list[Envelope], bool]:
        """The envelopes that a frame makes ready, and whether it shows that the peer restarted."""
        link, has_restarted = self.link, False
        try:
            if envelope := link.receive_usual(frame, now_s):
                if self.observer.trace is not None:
                    self.observer.arrived(frame, now_s)
                return [envelope], False
            header, body = frames.unpack(frame)
            if header.run_id != link.run_id:
                raise StaleFrameError("from another run")
            has_restarted = link.meet(header.incarnation)
            cause = REPEATED if self.observer.trace is not None and link.has_had(header) else ""
            envelopes = link.receive(header, body, now_s)
        except (MalformedError, StaleFrameError):
            envelopes, cause = [], REJECTED
        self.observer.arrived(frame, now_s, cause)
        return envelopes, has_restarted
