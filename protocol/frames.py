"""The bytes on a link between neighbours: a fixed header, a msgpack message and a CRC-32."""

import struct
from typing import NamedTuple
from zlib import crc32

from protocol.codec import PROTOCOL_VERSION, MalformedError, VersionError

MAX_FRAME_BYTES = 8192

ACK, PROBE, RELIABLE, UNRELIABLE = range(4)


class Header(NamedTuple):
    version: int
    kind: int
    run_id: int
    sender_id: int
    receiver_id: int
    incarnation: int  # grows each time the sender's process starts
    peer_incarnation: int  # the receiver's, as the sender knows it; 0 before first contact
    sequence: int  # in an ack, the highest that has arrived beyond a gap, or 0
    oldest: int  # the sender will never again send a reliable frame below this
    ack: int  # the sender has all of the receiver's reliable frames below this
    sent_at_s: float
    echo_s: float  # the last `sent_at_s` heard plus the time since, which gives the round trip
    step: int
    attempt: int
    hops: int
    round: int


# The header in three parts: what stays the same from frame to frame, the state of the link from
# `sequence` on, and the envelope's label from `step` on.
STEADY = struct.Struct("<BBIIIQQ")
_STATE, _LABEL = "IIIdd", "iIII"
_HEADER = struct.Struct(STEADY.format + _STATE + _LABEL)
pack_label = struct.Struct(f"<{_LABEL}").pack
# These two take the steady part as it is, in bytes.
pack_up_to_label = struct.Struct(f"<{STEADY.size}s{_STATE}").pack
unpack_quickly = struct.Struct(f"<{STEADY.size}s{_STATE}{_LABEL}").unpack_from
MIN_FRAME_BYTES = _HEADER.size + 4
KIND = 1
ENDS = slice(6, 14)  # `sender_id` and `receiver_id`
BODY = slice(_HEADER.size, -4)
# The CRC-32 of any bytes followed by their own little-endian CRC-32.
CRC_RESIDUE = 0x2144DF1C


def ends(sender_id: int, receiver_id: int) -> bytes:
    """What `frame[ENDS]` is for the frames from one bus to another."""
    return STEADY.pack(0, 0, 0, sender_id, receiver_id, 0, 0)[ENDS]


def ends_of(frame: bytes) -> tuple[int, int]:
    """The sender and the receiver that a frame names, whether or not it is sound."""
    return struct.unpack("<II", frame[ENDS].ljust(ENDS.stop - ENDS.start, b"\xff"))


def seal(data: bytes) -> bytes:
    return data + crc32(data).to_bytes(4, "little")


def unpack(data: bytes) -> tuple[Header, bytes]:
    if not MIN_FRAME_BYTES <= len(data) <= MAX_FRAME_BYTES:
        raise MalformedError(f"a frame of {len(data)} bytes")
    if crc32(data) != CRC_RESIDUE:
        raise MalformedError("a wrong checksum")
    if data[0] != PROTOCOL_VERSION:
        raise VersionError(data[0])
    if data[KIND] > UNRELIABLE:
        raise MalformedError(f"a frame of kind {data[KIND]}")
    return tuple.__new__(Header, _HEADER.unpack_from(data)), data[BODY]
