"""What happens to the frames at one end of a link, as counts and, on request, as a trace.

    sent, resent   a frame is handed to the link, which may corrupt or duplicate it
    dropped        it is then lost, or finds the queue full
    delivered      it, or its copy, arrives and is taken
    discarded      it arrives and is not taken; or it was delivered, and its message is never read

Agents that share a process and a sound link hand each other envelopes. Each counts as the frame
that it would have been.
"""

from typing import NamedTuple

from protocol import frames
from protocol.codec import MalformedError, Message, decode, name_of, naming_bytes, payload_bytes
from protocol.envelope import Envelope
from protocol.faults import CORRUPTED, DUPLICATED, LOSS, OVERLOAD

SENT, RESENT, DROPPED, DELIVERED, DISCARDED = "sent", "resent", "dropped", "delivered", "discarded"
# Why something is discarded. A rejected frame is damaged, stale, unexpected, or for a dead agent.
REJECTED, REPEATED, UNREAD = "rejected", "repeated", "unread"
_BARE_KINDS = {frames.ACK: "ack", frames.PROBE: "probe"}


class FrameEvent(NamedTuple):
    """A row of a trace. None stands for what is not known, or does not apply."""

    time_s: float
    sender_id: int
    receiver_id: int
    event: str
    kind: str
    round: int | None
    bytes: int | None
    payload_bytes: int | None
    sent_s: float | None  # when this frame was sent or resent
    detail: str = ""


class LinkCounts(NamedTuple):
    """What one bus has sent to one neighbour, and what it made of that one's messages."""

    to_id: int
    frames: int = 0
    bytes: int = 0
    dropped: int = 0
    duplicated: int = 0
    corrupted: int = 0
    retransmitted: int = 0
    payload_bytes: int = 0
    overflowed: int = 0
    rejected: int = 0
    discarded: int = 0


class Observer:
    __slots__ = (*LinkCounts._fields, "own_id", "trace")

    def __init__(self, own_id: int, peer_id: int) -> None:
        self.own_id, self.to_id = own_id, peer_id
        self.trace: list[FrameEvent] | None = None  # which several observers may share
        self.frames = self.bytes = self.payload_bytes = self.retransmitted = 0
        self.dropped = self.overflowed = self.duplicated = self.corrupted = 0
        self.rejected = self.discarded = 0

    def counts(self) -> LinkCounts:
        return LinkCounts(
            self.to_id, self.frames, self.bytes, self.dropped, self.duplicated, self.corrupted,
            self.retransmitted, self.payload_bytes, self.overflowed, self.rejected, self.discarded,
        )  # fmt: skip

    def sent(
        self, frame: bytes, message: Message | None, now_s: float, fate: tuple[str, ...]
    ) -> None:
        """`message` is given when it first goes out, and `fate` is the injector's."""
        self.frames += 1
        self.bytes += len(frame)
        is_resend = message is None and frame[frames.KIND] == frames.RELIABLE
        if message is not None:
            self.payload_bytes += len(frame) - frames.MIN_FRAME_BYTES - naming_bytes(message)
        elif is_resend:
            self.retransmitted += 1
        if fate:
            self.dropped += fate[0] in (LOSS, OVERLOAD)
            self.overflowed += OVERLOAD in fate
            self.duplicated += DUPLICATED in fate
            self.corrupted += CORRUPTED in fate
        if self.trace is not None:
            event = RESENT if is_resend else SENT
            row = FrameEvent(now_s, self.own_id, self.to_id, event, *_described(frame))
            if fate in ((LOSS,), (OVERLOAD,)):
                self.trace += row, row._replace(event=DROPPED, detail=fate[0])
            else:
                self.trace.append(row._replace(detail=" ".join(fate)))

    def handed_over(self, envelope: Envelope, now_s: float) -> None:
        message = envelope.message
        payload = payload_bytes(message)
        size = frames.MIN_FRAME_BYTES + naming_bytes(message) + payload
        self.frames += 1
        self.bytes += size
        self.payload_bytes += payload
        if self.trace is not None:
            described = name_of(message), envelope.round, size, payload, now_s
            for event in (SENT, DELIVERED):
                self.trace.append(FrameEvent(now_s, self.own_id, self.to_id, event, *described))

    def stood_in_for(self, count: int, size: int, payload: int) -> None:
        """Count frames that a simulator has spared the agents, with their sizes in all."""
        self.frames += count
        self.bytes += size
        self.payload_bytes += payload

    def arrived(self, frame: bytes, now_s: float, cause: str = "") -> None:
        """With a cause, the frame is discarded."""
        self.rejected += cause == REJECTED
        if self.trace is not None:
            event = DISCARDED if cause else DELIVERED
            row = FrameEvent(now_s, self.to_id, self.own_id, event, *_described(frame))
            self.trace.append(row._replace(detail=cause) if cause else row)

    def passed_over(self, message: Message, now_s: float, cause: str) -> None:
        """The agent drops a message that was delivered."""
        self.rejected += cause == REJECTED
        self.discarded += cause == UNREAD
        if self.trace is not None:
            described = name_of(message), None, None, payload_bytes(message), None
            row = FrameEvent(now_s, self.to_id, self.own_id, DISCARDED, *described)
            self.trace.append(row._replace(detail=cause))


def _described(frame: bytes) -> tuple[str, int | None, int, int | None, float | None]:
    """A frame's kind, round, size, payload and time of sending, as far as they can be read."""
    try:
        header, body = frames.unpack(frame)
        if header.kind in _BARE_KINDS:
            return _BARE_KINDS[header.kind], None, len(frame), 0, header.sent_at_s
        message = decode(body)
    except MalformedError:
        return "damaged", None, len(frame), None, None
    return name_of(message), header.round, len(frame), payload_bytes(message), header.sent_at_s
