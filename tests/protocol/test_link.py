import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol import frames
from protocol.envelope import Abort, Envelope
from protocol.link import EAGER, PATIENT, Link, Slack, StaleFrameError


def envelope(number, reliable=True):
    return Envelope(0, 0, 1, reliable, Abort(number, 0))


def pair(timing=EAGER):
    return Link(7, 1, 2, 1, timing), Link(7, 2, 1, 1, timing)


def hear(link, frame, now_s):
    """The numbers of the envelopes that a frame makes ready."""
    if usual := link.receive_usual(frame, now_s):
        return [usual.message.lost_id]
    header, body = frames.unpack(frame)
    link.meet(header.incarnation)
    return [each.message.lost_id for each in link.receive(header, body, now_s)]


def test_acks_ride_on_data():
    a, b = pair(PATIENT)
    for number in range(100):
        now_s = number * 0.1
        to_b, to_a = a.send(envelope(number), now_s), b.send(envelope(number), now_s)
        assert hear(b, to_b, now_s) == hear(a, to_a, now_s) == [number]
        assert a.tick(now_s + 0.09) == b.tick(now_s + 0.09) == []
        assert len(a.pending) == 1


def test_the_short_cut_takes_only_an_undamaged_next_envelope():
    a, b = pair()
    hear(a, b.send(envelope(0), 0.0), 0.0)
    hear(b, a.send(envelope(0), 0.0), 0.0)
    first, second = a.send(envelope(1), 0.0), a.send(envelope(2), 0.0)
    damaged = [first[:i] + bytes([first[i] ^ 1]) + first[i + 1 :] for i in range(len(first))]
    cut = [frames.seal(first[:i]) for i in range(frames.BODY.start)]
    assert not any(b.receive_usual(frame, 0.0) for frame in [second, *damaged, *cut])
    assert b.receive_usual(first, 0.0) == envelope(1)
    assert b.receive_usual(first, 0.0) is None


@pytest.mark.parametrize("delay_s", [0.001, 0.05, 3.0])
def test_the_timeout_follows_the_round_trip_whatever_the_peers_clock(delay_s):
    a, b = pair()
    now_s, skew_s = 0.0, 12345.0
    for number in range(60):
        hear(b, a.send(envelope(number), now_s), now_s + delay_s + skew_s)
        now_s += delay_s + 0.5  # time that the peer sat on the ack is not the link's
        hear(a, b.send(envelope(number), now_s + skew_s), now_s + delay_s)
        now_s += delay_s
    expected_s = 2 * delay_s + EAGER.ack_delay_s + EAGER.margin_s
    assert a.timeout_s == pytest.approx(expected_s, rel=0.01)


def test_an_ack_of_a_gap_that_cannot_be_changes_nothing():
    a, b = pair()
    hear(a, b.send(envelope(0), 0.0), 0.0)
    hear(b, a.probe(0.0), 0.0)
    a.send(envelope(0), 0.0)
    header, _ = frames.unpack(b.probe(0.0))
    for sequence in (1, 2, 2**32 - 1):
        a.receive(header._replace(kind=frames.ACK, sequence=sequence), b"", 0.001)
    assert a.tick(0.002) == []


def test_on_an_overloaded_machine_acks_and_resends_wait_until_the_load_has_passed():
    slack = Slack()
    a, b = Link(7, 1, 2, 1, EAGER, slack), Link(7, 2, 1, 1, EAGER, slack)

    def exchange(now_s, delay_s):
        hear(b, a.send(envelope(0), now_s), now_s + delay_s)
        hear(a, b.send(envelope(0), now_s + delay_s), now_s + 2 * delay_s)

    for number in range(50):
        exchange(number * 0.02, 0.002)
    quiet_timeout_s = a.timeout_s
    for number in range(50, 100):
        slack.note(0.01, number * 0.02)
        exchange(number * 0.02, 0.009)
    a.send(envelope(1), 2.0)
    assert a.tick(2.0 + 2 * quiet_timeout_s) == []
    slack.note(0.0, 3.0)
    assert slack.seconds == 0.0
    assert a.timeout_s == pytest.approx(quiet_timeout_s, rel=0.05)
    assert len(a.tick(3.0)) == 1


def test_slack_is_bounded_however_long_a_process_was_stopped():
    slack = Slack()
    slack.note(3600.0, 3600.0)
    assert slack.seconds == Slack.MOST_S


def test_a_restarted_peer_gets_nothing_that_was_meant_for_its_last_life():
    a, b = pair()
    hear(b, a.send(envelope(0), 0.0), 0.0)
    hear(a, b.send(envelope(0), 0.0), 0.0)
    for_old_b, from_old_b = a.send(envelope(1), 0.0), b.send(envelope(1), 0.0)
    b = Link(7, 2, 1, 2, EAGER)
    with pytest.raises(StaleFrameError):
        hear(b, for_old_b, 1.0)
    (ack,) = b.tick(2.0)
    assert a.meet(frames.unpack(ack)[0].incarnation)
    with pytest.raises(StaleFrameError):
        hear(a, from_old_b, 2.0)
    assert hear(b, a.send(envelope(2), 3.0), 3.0) == [2]
    assert hear(a, b.send(envelope(9), 3.0), 3.0) == [9]


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    st.lists(
        st.tuples(
            st.sampled_from(["send", "deliver", "duplicate", "drop", "wait"]),
            st.integers(0, 1),
            st.integers(0, 20),
        ),
        max_size=120,
    )
)
def test_letters_arrive_once_and_in_order_on_any_network_that_heals(script):
    ends, in_flight, received, sent, now_s = pair(), ([], []), ([], []), [0, 0], 0.0
    for action, side, pick in script:
        queue = in_flight[side]
        if action == "send":
            queue.append(ends[side].send(envelope(sent[side]), now_s))
            sent[side] += 1
        elif action == "wait":
            now_s += pick / 50
            queue.extend(ends[side].tick(now_s))
        elif queue:
            index = pick % len(queue)
            frame = queue[index] if action == "duplicate" else queue.pop(index)
            if action != "drop":
                received[side].extend(hear(ends[1 - side], frame, now_s))
    for side in (0, 1) * 3:
        now_s += 1000.0
        for frame in ends[side].tick(now_s):
            received[side].extend(hear(ends[1 - side], frame, now_s))
    assert received == (list(range(sent[0])), list(range(sent[1])))
    assert not ends[0].pending and not ends[1].pending
