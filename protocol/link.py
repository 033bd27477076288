"""One end of a reliable link, without I/O: envelopes and time go in, frames come out.

Reliable envelopes are numbered, kept until acknowledged, and handed over once and in order. Every
frame carries a cumulative ack, so a bare ack goes out only when no data follows in time. The
resend timeout is the smoothed round trip plus four deviations, as in TCP. A gap in the numbers is
reported at once, and its resend waits for no timeout.

A peer that comes back with a higher incarnation has lost its state, and what was meant for its last
life is forgotten. One that comes back with a lower one learns so from the answer, and takes a
higher one.
"""

from collections import deque
from math import inf, nan
from typing import NamedTuple
from zlib import crc32

from protocol.codec import PROTOCOL_VERSION, decode, encode
from protocol.envelope import Envelope
from protocol.frames import (
    ACK,
    BODY,
    CRC_RESIDUE,
    MAX_FRAME_BYTES,
    MIN_FRAME_BYTES,
    PROBE,
    RELIABLE,
    STEADY,
    UNRELIABLE,
    Header,
    pack_label,
    pack_up_to_label,
    seal,
    unpack,
    unpack_quickly,
)

WINDOW = 256
BACKOFF = 1.25  # gentle, because loss here is noise and not congestion
MAX_BACKOFF = 8.0
MAX_ROUND_TRIP_S = 3600.0
MAX_INCARNATION = 2**64 - 1
_NO_ENVELOPE = pack_label(0, 0, 0, 0)


class LinkTiming(NamedTuple):
    ack_delay_s: float  # how long an ack waits for data to ride on
    margin_s: float  # the least that a resend waits beyond the expected ack
    first_timeout_s: float  # before a round trip has been measured


# TCP loses frames only when a connection breaks, so acks and resends can take their time.
PATIENT = LinkTiming(ack_delay_s=0.25, margin_s=1.25, first_timeout_s=2.0)
EAGER = LinkTiming(ack_delay_s=0.005, margin_s=0.002, first_timeout_s=0.2)


class Slack:
    """How much longer acks and resends wait because this machine is overloaded.

    Timers that run late mean that the peer is slow to answer too. Bare acks and early resends would
    then only add to the load. On a virtual clock no timer is late, and there is no slack.
    """

    LATENESS_FACTOR = 16.0
    MEMORY_S = 0.25
    MOST_S = 0.25

    def __init__(self) -> None:
        self.seconds = 0.0
        self._noted_at_s = -inf

    def note(self, late_s: float, now_s: float) -> None:
        """A timer has fired this long after it was due."""
        wanted_s = min(self.LATENESS_FACTOR * late_s, self.MOST_S) if late_s > 0.0 else 0.0
        weight = 1 / 8 + (now_s - self._noted_at_s) / self.MEMORY_S
        self.seconds += (wanted_s - self.seconds) * (weight if weight < 1.0 else 1.0)
        self._noted_at_s = now_s


class StaleFrameError(ValueError):
    """A well-formed frame from or for an earlier life of an agent, or far outside the window."""


class Link:
    def __init__(
        self,
        run_id: int,
        own_id: int,
        peer_id: int,
        incarnation: int,
        timing: LinkTiming,
        slack: Slack | None = None,
    ) -> None:
        self.run_id, self._own_id, self.peer_id = run_id, own_id, peer_id
        self._incarnation, self._peer_incarnation = incarnation, 0
        self.set_timing(timing)
        self._slack = slack or Slack()
        self._address_frames()
        # From `_oldest` on: each envelope's bytes, when it was last sent, and its backoff.
        self.pending: deque[tuple[bytes, float, float]] = deque()
        self._oldest = self._next_sequence = self._next_unreliable = 0
        self._early: dict[int, Envelope] = {}
        self._expected = self._expected_unreliable = 0
        self._ack_due_s = inf
        self._clock_offset_s, self._next_timing_s = nan, -inf
        self._round_trip_s, self._deviation_s = nan, 0.0
        self.deadline_s = inf  # `tick` has nothing to do before this
        self.heard = False  # set by every valid frame, for the owner to clear

    @property
    def has_met(self) -> bool:
        return self._peer_incarnation != 0

    def send(self, envelope: Envelope, now_s: float) -> bytes:
        """The frame for an envelope. The caller keeps fewer than `WINDOW` pending."""
        packed = pack_label(envelope.step, envelope.attempt, envelope.hops, envelope.round)
        packed += encode(envelope.message)
        if not envelope.reliable:
            self._next_unreliable += 1
            return self._frame(UNRELIABLE, now_s, self._next_unreliable - 1, packed)
        sequence = self._next_sequence
        self._next_sequence = sequence + 1
        self.pending.append((packed, now_s, 1.0))
        if now_s + self.timeout_s < self.deadline_s:
            self.deadline_s = now_s + self.timeout_s
        return self._frame(RELIABLE, now_s, sequence, packed)

    def note_departure(self, frame: bytes, left_at_s: float) -> None:
        """A frame waits in a slow link's queue until then, so no ack can be overdue before."""
        header = unpack(frame)[0]
        if header.kind == RELIABLE:
            packed, _, backoff = self.pending[header.sequence - self._oldest]
            self.pending[header.sequence - self._oldest] = packed, left_at_s, backoff

    def has_had(self, header: Header) -> bool:
        """Whether this frame's envelope has come before, or a newer one in its place."""
        if header.kind == UNRELIABLE:
            return header.sequence < self._expected_unreliable
        is_known = header.sequence < self._expected or header.sequence in self._early
        return header.kind == RELIABLE and is_known

    def set_timing(self, timing: LinkTiming) -> None:
        self._ack_delay_s, self._margin_s, self.timeout_s = timing

    def probe(self, now_s: float) -> bytes:
        """A frame that asks only for an answer."""
        return self._frame(PROBE, now_s)

    def meet(self, incarnation: int) -> bool:
        """Note the incarnation in a frame, before `receive`. Returns whether the peer restarted."""
        if incarnation <= self._peer_incarnation:
            return False
        restarted = self.has_met
        self._peer_incarnation = incarnation
        self._address_frames()
        if restarted:
            self.forget_pending()
            self._early.clear()
            self._expected = self._expected_unreliable = 0
        return restarted

    def forget_pending(self) -> None:
        self.pending.clear()
        self._oldest = self._next_sequence

    def receive_usual(self, frame: bytes, now_s: float) -> Envelope | None:
        """A short cut for the next envelope in order, like TCP's header prediction.

        Any other frame gives None, changes nothing, and is for `meet` and `receive`.
        """
        if not MIN_FRAME_BYTES <= len(frame) <= MAX_FRAME_BYTES or crc32(frame) != CRC_RESIDUE:
            return None
        start, sequence, _, ack, sent_at_s, echo_s, step, attempt, hops, _ = unpack_quickly(frame)
        if start != self._usual_start or sequence != self._expected or self._early:
            return None
        message = decode(frame[BODY])
        self._expected = sequence + 1
        self.heard = True
        if now_s >= self._next_timing_s:
            self._next_timing_s = now_s + self._ack_delay_s + self._slack.seconds
            self._clock_offset_s = sent_at_s - now_s
            self._learn_round_trip(now_s - echo_s)
        while self._oldest < ack <= self._next_sequence:
            self.pending.popleft()
            self._oldest += 1
        self._owe_ack(now_s)
        return Envelope(step, attempt, hops, True, message)

    def receive(self, header: Header, body: bytes, now_s: float) -> list[Envelope]:
        """The envelopes that this frame makes ready. Raises MalformedError or StaleFrameError."""
        kind, _, _, _, life, my_life, sequence, oldest, ack, sent_at_s, echo_s = header[1:12]
        if life != self._peer_incarnation or my_life not in (0, self._incarnation):
            if self._incarnation < my_life < MAX_INCARNATION:
                self._incarnation = my_life + 1
                self._address_frames()
            self._owe_ack(now_s)  # which tells the peer both incarnations, as known here
            raise StaleFrameError("from or for an earlier incarnation")
        envelope = None
        if kind >= RELIABLE:
            envelope = Envelope(
                header.step, header.attempt, header.hops, kind == RELIABLE, decode(body)
            )
        self.heard = True
        self._clock_offset_s = sent_at_s - now_s
        if my_life:
            self._learn_round_trip(now_s - echo_s)
            while self._oldest < ack <= self._next_sequence:
                self.pending.popleft()
                self._oldest += 1
            if kind == ACK and self._oldest < sequence < self._next_sequence:
                self._mend_gap(sequence, now_s)
        if oldest > self._expected:
            self._expected = oldest
            self._early = {number: kept for number, kept in self._early.items() if number >= oldest}
        if kind in (PROBE, RELIABLE):
            self._owe_ack(now_s)
        if envelope is None:
            return []
        if kind == RELIABLE:
            ready = self._put_in_order(sequence, envelope)
            if self._early:
                self._ack_due_s = self.deadline_s = now_s
            return ready
        if sequence < self._expected_unreliable:
            return []
        self._expected_unreliable = sequence + 1
        return [envelope]

    def tick(self, now_s: float) -> list[bytes]:
        """The resends and the ack that are due."""
        due, timeout_s = [], self._slack_timeout_s
        for sequence in range(self._oldest, self._next_sequence):
            packed, sent_at_s, backoff = self.pending.popleft()
            if now_s >= sent_at_s + timeout_s * backoff:
                sent_at_s, backoff = now_s, min(backoff * BACKOFF, MAX_BACKOFF)
                due.append(self._frame(RELIABLE, now_s, sequence, packed))
            self.pending.append((packed, sent_at_s, backoff))
        if now_s >= self._ack_due_s:
            due.append(self._frame(ACK, now_s, max(self._early, default=0)))
        self.update_deadline()
        return due

    def update_deadline(self) -> None:
        """Acks leave `deadline_s` earlier than it need be, which saves time on every frame."""
        self.deadline_s = self._ack_due_s
        for _, sent_at_s, backoff in self.pending:
            if (resend_s := sent_at_s + self._slack_timeout_s * backoff) < self.deadline_s:
                self.deadline_s = resend_s

    @property
    def _slack_timeout_s(self) -> float:
        """The peer's ack waits for the slack, and then is late itself."""
        return self.timeout_s + 2.0 * self._slack.seconds

    def _put_in_order(self, sequence: int, envelope: Envelope) -> list[Envelope]:
        if sequence == self._expected and not self._early:
            self._expected = sequence + 1
            return [envelope]
        if sequence >= self._expected + WINDOW:
            raise StaleFrameError("outside the window")
        if sequence >= self._expected:
            self._early[sequence] = envelope
        ready = []
        while self._expected in self._early:
            ready.append(self._early.pop(self._expected))
            self._expected += 1
        return ready

    def _mend_gap(self, arrived: int, now_s: float) -> None:
        """The peer has this envelope, and lacks the oldest."""
        packed, arrived_sent_at_s, _ = self.pending[arrived - self._oldest]
        self.pending[arrived - self._oldest] = packed, arrived_sent_at_s, MAX_BACKOFF
        packed, sent_at_s, backoff = self.pending[0]
        if sent_at_s <= arrived_sent_at_s:  # otherwise a resend is on its way
            self.pending[0], self.deadline_s = (packed, -inf, backoff), now_s

    def _owe_ack(self, now_s: float) -> None:
        if self._ack_due_s == inf:
            self._ack_due_s = now_s + self._ack_delay_s + self._slack.seconds
            if self._ack_due_s < self.deadline_s:
                self.deadline_s = self._ack_due_s

    def _learn_round_trip(self, sample_s: float) -> None:
        if not -1e-6 <= sample_s <= MAX_ROUND_TRIP_S:
            return
        error_s = sample_s - self._round_trip_s
        if error_s != error_s:
            self._round_trip_s, self._deviation_s = sample_s, sample_s / 2
        else:
            if error_s > 0.0:
                # What the load explains will pass with it, and must not slow later resends.
                error_s = max(0.0, error_s - self._slack.seconds)
            self._round_trip_s += error_s / 8
            self._deviation_s += (abs(error_s) - self._deviation_s) / 4
        expected_s = self._round_trip_s + 4 * self._deviation_s
        self.timeout_s = expected_s + self._ack_delay_s + self._margin_s

    def _address_frames(self) -> None:
        own, peer = self._own_id, self.peer_id
        life, peer_life = self._incarnation, self._peer_incarnation
        self._starts = [
            STEADY.pack(PROTOCOL_VERSION, kind, self.run_id, own, peer, life, peer_life)
            for kind in (ACK, PROBE, RELIABLE, UNRELIABLE)
        ]
        self._usual_start = STEADY.pack(
            PROTOCOL_VERSION, RELIABLE, self.run_id, peer, own, peer_life, life
        )

    def _frame(
        self, kind: int, now_s: float, sequence: int = 0, packed: bytes = _NO_ENVELOPE
    ) -> bytes:
        self._ack_due_s = inf
        echo_s = now_s + self._clock_offset_s
        head = pack_up_to_label(
            self._starts[kind], sequence, self._oldest, self._expected, now_s, echo_s
        )
        return seal(head + packed)
