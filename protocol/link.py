"""One end of a reliable link, without I/O: letters and time go in, frames come out.

Reliable letters are numbered, kept until acknowledged, and handed over once and in order. Every
frame carries a cumulative ack, so a bare ack goes out only when no data follows in time. The
resend timeout is the smoothed round trip plus four deviations, as in TCP. A peer that comes back
with a higher incarnation has lost its state, and what was meant for its last life is forgotten.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from protocol import frames
from protocol.codec import PROTOCOL_VERSION, decode, encode
from protocol.frames import ACK, PROBE, RELIABLE, UNRELIABLE, Header
from protocol.letters import Letter

WINDOW = 256
BACKOFF = 1.25  # gentle, because loss here is noise and not congestion
MAX_BACKOFF = 8.0
MAX_ROUND_TRIP_S = 3600.0


class LinkTiming(NamedTuple):
    ack_delay_s: float  # how long an ack waits for data to ride on
    margin_s: float  # the least that a resend waits beyond the expected ack
    first_timeout_s: float  # before a round trip has been measured


# TCP loses frames only when a connection breaks, so acks and resends can take their time.
PATIENT = LinkTiming(ack_delay_s=0.5, margin_s=1.0, first_timeout_s=2.0)
EAGER = LinkTiming(ack_delay_s=0.005, margin_s=0.002, first_timeout_s=0.2)


class StaleFrameError(ValueError):
    """A well-formed frame from or for an earlier life of an agent, or far outside the window."""


@dataclass(slots=True)
class _Pending:
    letter: Letter
    sent_at_s: float
    backoff: float = 1.0


class Link:
    def __init__(
        self, run_id: int, own_id: int, peer_id: int, incarnation: int, timing: LinkTiming
    ) -> None:
        self._run_id, self._own_id, self.peer_id = run_id, own_id, peer_id
        self._incarnation, self._peer_incarnation = incarnation, 0
        self._timing = timing
        self._pending: dict[int, _Pending] = {}
        self._oldest = self._next_sequence = self._next_unreliable = 0
        self._early: dict[int, Letter] = {}
        self._expected = self._expected_unreliable = 0
        self._ack_due_s = math.inf
        self._clock_offset_s = math.nan
        self._round_trip_s, self._deviation_s = math.nan, 0.0
        self.timeout_s = timing.first_timeout_s
        self.deadline_s = math.inf  # `tick` has nothing to do before this
        self.heard = False  # set by every valid frame, for the owner to clear
        self.retransmitted = 0

    @property
    def unacknowledged(self) -> int:
        return len(self._pending)

    def send(self, letter: Letter, now_s: float) -> bytes:
        """The frame for a letter. The caller keeps `unacknowledged` below `WINDOW`."""
        if not letter.reliable:
            self._next_unreliable += 1
            return self._frame(UNRELIABLE, now_s, self._next_unreliable - 1, letter)
        sequence = self._next_sequence
        self._next_sequence = sequence + 1
        self._pending[sequence] = _Pending(letter, now_s)
        if now_s + self.timeout_s < self.deadline_s:
            self.deadline_s = now_s + self.timeout_s
        return self._frame(RELIABLE, now_s, sequence, letter)

    def probe(self, now_s: float) -> bytes:
        """A frame that asks only for an answer."""
        return self._frame(PROBE, now_s)

    def meet(self, incarnation: int) -> bool:
        """Note the incarnation in a frame, before `receive`. Returns whether the peer restarted."""
        if incarnation <= self._peer_incarnation:
            return False
        restarted = self._peer_incarnation != 0
        self._peer_incarnation = incarnation
        if restarted:
            self.forget_pending()
            self._early.clear()
            self._expected = self._expected_unreliable = 0
        return restarted

    def forget_pending(self) -> None:
        self._pending.clear()
        self._oldest = self._next_sequence

    def receive(self, header: Header, body: bytes, now_s: float) -> list[Letter]:
        """The letters that this frame makes ready. Raises MalformedError or StaleFrameError."""
        kind, _, _, _, life, my_life, sequence, oldest, ack, sent_at_s, echo_s = header[1:12]
        if life != self._peer_incarnation:
            raise StaleFrameError("from an earlier incarnation")
        if my_life != self._incarnation and my_life != 0:
            self._owe_ack(now_s)  # which tells the peer of the restart
            raise StaleFrameError("for an earlier incarnation")
        letter = None
        if kind >= RELIABLE:
            letter = tuple.__new__(Letter, (*header[12:], kind == RELIABLE, decode(body)))
        self.heard = True
        self._clock_offset_s = sent_at_s - now_s
        if my_life:
            self._learn_round_trip(now_s - echo_s)
            while self._oldest < ack <= self._next_sequence:
                del self._pending[self._oldest]
                self._oldest += 1
        if oldest > self._expected:
            self._expected = oldest
            self._early = {number: kept for number, kept in self._early.items() if number >= oldest}
        if kind in (PROBE, RELIABLE):
            self._owe_ack(now_s)
        if letter is None:
            return []
        if kind == RELIABLE:
            return self._put_in_order(sequence, letter)
        if sequence < self._expected_unreliable:
            return []
        self._expected_unreliable = sequence + 1
        return [letter]

    def tick(self, now_s: float) -> list[bytes]:
        """The resends and the ack that are due."""
        due = []
        self.deadline_s = math.inf
        for sequence, pending in self._pending.items():
            if now_s >= pending.sent_at_s + self.timeout_s * pending.backoff:
                pending.sent_at_s = now_s
                pending.backoff = min(pending.backoff * BACKOFF, MAX_BACKOFF)
                self.retransmitted += 1
                due.append(self._frame(RELIABLE, now_s, sequence, pending.letter))
            resend_at_s = pending.sent_at_s + self.timeout_s * pending.backoff
            self.deadline_s = min(self.deadline_s, resend_at_s)
        if now_s >= self._ack_due_s:
            due.append(self._frame(ACK, now_s))
        self.deadline_s = min(self.deadline_s, self._ack_due_s)
        return due

    def _put_in_order(self, sequence: int, letter: Letter) -> list[Letter]:
        if sequence == self._expected and not self._early:
            self._expected = sequence + 1
            return [letter]
        if sequence >= self._expected + WINDOW:
            raise StaleFrameError("outside the window")
        if sequence >= self._expected:
            self._early[sequence] = letter
        ready = []
        while self._expected in self._early:
            ready.append(self._early.pop(self._expected))
            self._expected += 1
        return ready

    def _owe_ack(self, now_s: float) -> None:
        if self._ack_due_s == math.inf:
            self._ack_due_s = now_s + self._timing.ack_delay_s
            if self._ack_due_s < self.deadline_s:
                self.deadline_s = self._ack_due_s

    def _learn_round_trip(self, sample_s: float) -> None:
        if not -1e-6 <= sample_s <= MAX_ROUND_TRIP_S:
            return
        error_s = sample_s - self._round_trip_s
        if error_s != error_s:
            self._round_trip_s, self._deviation_s = sample_s, sample_s / 2
        else:
            self._round_trip_s += error_s / 8
            self._deviation_s += (abs(error_s) - self._deviation_s) / 4
        ack_delay_s, margin_s, _ = self._timing
        self.timeout_s = self._round_trip_s + 4 * self._deviation_s + ack_delay_s + margin_s

    def _frame(
        self, kind: int, now_s: float, sequence: int = 0, letter: Letter | None = None
    ) -> bytes:
        self._ack_due_s = math.inf
        step, attempt, hops, _, message = letter or (0, 0, 0, False, None)
        header = (
            PROTOCOL_VERSION,
            kind,
            self._run_id,
            self._own_id,
            self.peer_id,
            self._incarnation,
            self._peer_incarnation,
            sequence,
            self._oldest,
            self._expected,
            now_s,
            now_s + self._clock_offset_s,
            step,
            attempt,
            hops,
        )
        return frames.pack(header, b"" if message is None else encode(message))
