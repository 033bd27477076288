from contextlib import suppress
from typing import NamedTuple
from zlib import crc32

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol import frames
from protocol.codec import (
    MalformedError,
    Pair,
    VersionError,
    decode,
    decode_batch,
    encode,
    encode_batch,
    wire,
)
from protocol.control import Arrived, Sample, Samples
from protocol.envelope import Abort, Envelope
from protocol.link import EAGER, Link
from protocol.local import AgentSpec, Rules
from protocol.membership import HostSpec
from scenarios.cases import paper_case
from scenarios.models import Outputs, measure, solve_flow

seeded = settings(derandomize=True, deadline=None, max_examples=300)
scalars = st.none() | st.booleans() | st.integers(-(2**63), 2**63) | st.floats() | st.text()
unpacked = st.recursive(
    scalars | st.binary(), lambda inner: st.lists(inner, max_size=6), max_leaves=12
)
FRAME = Link(7, 1, 2, 1, EAGER).send(Envelope(0, 0, 1, True, Abort(3, 4)), 0.0)


def test_nested_messages_survive_whole():
    feeder = paper_case(1)
    measured = measure(solve_flow(feeder, feeder.idle), Outputs.at(feeder, feeder.idle))[5]
    bus = feeder.local_data[5]._replace(measured=measured)
    spec = HostSpec(9, (AgentSpec(5, 4, (6,), bus, Rules(rho_q=0.1), memory=(1e-300, -0.0)),))
    (decoded,) = decode_batch(encode_batch([spec]))
    assert repr(decoded) == repr(spec)


@seeded
@given(st.floats(allow_nan=False))
def test_floats_keep_every_bit(value):
    decoded = decode(encode(Samples(1, 0, 0, (Sample(1, ((0.0, value),), 0.0, 0.0),))))
    assert decoded.samples[0].setpoints[0][1].hex() == value.hex()


@pytest.mark.parametrize(
    "content",
    [
        ("Arrived", (1, 2, 3)),
        ("Arrived", (1, 2, 3, 4, 5)),
        ("Arrived", (1, 2, 3, 4.0)),
        ("Arrived", (1, 2, 3, True)),
        ("Arrived", (1, 2, 3, None)),
        ("Arrived", "1234"),
        ("Unknown", ()),
        ({}, ()),
        ("Samples", (1, 0, 0, ((1, "x", 0.0, 0.0),))),
    ],
)
def test_wrong_shapes_are_refused(content):
    with pytest.raises(MalformedError):
        decode(msgpack.packb(content))


@seeded
@given(st.binary(max_size=200))
def test_arbitrary_bytes_are_a_message_or_malformed(data):
    with suppress(MalformedError):
        assert decode(encode(message := decode(data))) == message
    with suppress(MalformedError):
        assert all(hasattr(message, "_fields") for message in decode_batch(data))
    with pytest.raises(MalformedError):
        frames.unpack(data)


@seeded
@given(st.sampled_from(["Arrived", "Samples", "HostSpec", "Final", "Begin"]), unpacked)
def test_arbitrary_fields_are_typed_or_malformed(name, fields):
    with suppress(MalformedError):
        assert type(decode(msgpack.packb((name, fields)))).__name__ == name


def test_deep_nesting_and_huge_claimed_lengths_are_malformed():
    for data in (b"\x91" * 100_000, b"\xdd\xff\xff\xff\xff", b"\xdb\xff\xff\xff\xff"):
        for start in (b"", b"\x92\xa5Final", b"\x92\xa1\xff"):
            with pytest.raises(MalformedError):
                decode(start + data)


def test_any_damaged_byte_fails_the_checksum():
    assert decode(frames.unpack(FRAME)[1]) == Abort(3, 4)
    for index in range(len(FRAME)):
        for mask in (1, 0x80, 0xFF):
            with pytest.raises(MalformedError):
                frames.unpack(FRAME[:index] + bytes([FRAME[index] ^ mask]) + FRAME[index + 1 :])


def test_another_version_is_named():
    future = b"\x09" + FRAME[1:-4]
    with pytest.raises(VersionError, match="version 9"):
        frames.unpack(future + crc32(future).to_bytes(4, "little"))
    with pytest.raises(VersionError, match="version 9"):
        decode_batch(b"\x09" + encode_batch([Arrived(1, 2, 3, 4)])[1:])


class Phase(NamedTuple):
    q_kvar: float
    impedance: tuple[tuple[float, float], ...] = ()


def define_abort():
    @wire
    class Abort(NamedTuple):
        phases: tuple[Phase, ...] | None

    return Abort


def test_a_users_message_may_nest_records_take_a_used_name_and_be_defined_again():
    for _ in range(2):
        kind = define_abort()
        message = kind((Phase(np.float64(0.1), ((1.0, 2.0),)),))
        decoded = decode(encode(message))
        assert decoded == message and (type(decoded), type(decoded.phases[0])) == (kind, Phase)
    assert type(decode(encode(Abort(1, 2)))) is Abort


def test_names_that_start_alike_are_told_apart_however_long():
    names = "M", "M" * 5, "M" * 6, "M" * 40 + "a", "M" * 40 + "b", "M" * 300
    for kind in [wire(NamedTuple(name, [("number", int)])) for name in names]:
        for message in (kind(1), Pair(kind(2), kind(3), 4)) * 2:
            decoded = decode(encode(message))
            assert decoded == message and type(getattr(decoded, "first", decoded)) is kind


def test_a_message_without_the_mark_is_named():
    with pytest.raises(TypeError, match="mark Phase with @wire"):
        encode(Phase(0.0))


def test_the_bytes_are_plain_msgpack():
    samples = Samples(1, 0, 300, (Sample(70_000, ((0.0, 0.1),), -0.0, 1e-300),))
    assert encode(samples) == msgpack.packb(("Samples", samples))
