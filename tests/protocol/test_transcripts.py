"""Exchanges on one link, as its trace tells them: the time in ms, the direction, what happened."""

from math import inf
from textwrap import dedent

from protocol.envelope import Abort, Envelope
from protocol.faults import Impairment, Injector
from protocol.link import EAGER, Link
from protocol.observer import Observer
from protocol.port import Port

A, B = 0, 1
DELAY = Impairment(delay_s=0.010)


def during(start_ms, end_ms, **fault):
    return Impairment(start_ms / 1000, end_ms / 1000, **fault)


def exchange(sent_ms, *, there=(), back=(), reliable=True):
    """A sends B a numbered message at each time. Gives the transcript, and the numbers read."""
    trace, read, flying = [], [], []
    ports = [
        Port(Link(7, own, 1 - own, 1, EAGER), Observer(own, 1 - own), Injector([DELAY, *x], "0"))
        for own, x in enumerate((there, back))
    ]
    due = [(ms / 1000, number) for number, ms in enumerate(sent_ms, start=1)]
    for port in ports:
        port.observer.trace = trace

    def transmit(own, frame, now_s, message=None):
        flying.extend((s, 1 - own, x) for s, x in ports[own].transmit(frame, now_s, 0, message))
        flying.sort(key=lambda each: each[0])

    def next_s():
        return min(*(x.link.deadline_s for x in ports), *(x[0] for x in flying + due))

    while (now_s := next_s()) < inf:
        if flying and flying[0][0] == now_s:
            _, own, frame = flying.pop(0)
            read += [each.message.lost_id for each in ports[own].receive(frame, now_s)[0]]
        elif due and due[0][0] == now_s:
            number = due.pop(0)[1]
            envelope = Envelope(0, 0, 1, reliable, Abort(number, 0), number)
            transmit(A, ports[A].link.send(envelope, now_s), now_s, envelope.message)
        for own, port in enumerate(ports):
            for frame in port.link.tick(now_s) if port.link.deadline_s <= now_s else ():
                transmit(own, frame, now_s)
    return "".join(map(line_of, trace)), read


def line_of(event):
    what = event.kind if event.round is None else f"message {event.round}"
    arrow = "A→B" if event.sender_id == A else "B→A"
    why = f" ({event.detail})" if event.detail else ""
    return f"{1000 * event.time_s:03.0f} {arrow} {what} {event.event}{why}\n"


def told(text):
    return dedent(text).lstrip()


def test_a_lost_ack_brings_a_resend_but_no_second_delivery():
    transcript, read = exchange([0], back=[during(0, 100, drop=1.0)])
    assert read == [1]
    assert transcript == told("""
        000 A→B message 1 sent
        010 A→B message 1 delivered
        015 B→A ack sent
        015 B→A ack dropped (loss)
        200 A→B message 1 resent
        210 A→B message 1 discarded (repeated)
        215 B→A ack sent
        225 B→A ack delivered
    """)


def test_a_gap_is_mended_at_once_and_only_the_lost_message_is_resent():
    transcript, read = exchange([0, 2], there=[during(0, 1, drop=1.0)])
    assert read == [1, 2]
    assert transcript == told("""
        000 A→B message 1 sent
        000 A→B message 1 dropped (loss)
        002 A→B message 2 sent
        012 A→B message 2 delivered
        012 B→A ack sent
        022 B→A ack delivered
        022 A→B message 1 resent
        032 A→B message 1 delivered
        037 B→A ack sent
        047 B→A ack delivered
    """)


def test_a_damaged_frame_is_rejected_and_resent():
    transcript, read = exchange([0], there=[during(0, 1, corrupt=1.0)])
    assert read == [1]
    assert transcript == told("""
        000 A→B message 1 sent (corrupted)
        010 A→B damaged discarded (rejected)
        200 A→B message 1 resent
        210 A→B message 1 delivered
        215 B→A ack sent
        225 B→A ack delivered
    """)


def test_an_overtaken_unreliable_message_is_discarded_and_none_is_resent():
    faults = during(0, 1, delay_s=0.05), during(2, 3, duplicate=1.0), during(4, 5, drop=1.0)
    transcript, read = exchange([0, 2, 4], there=faults, reliable=False)
    assert read == [2]
    assert transcript == told("""
        000 A→B message 1 sent
        002 A→B message 2 sent (duplicated)
        004 A→B message 3 sent
        004 A→B message 3 dropped (loss)
        012 A→B message 2 delivered
        012 A→B message 2 discarded (repeated)
        060 A→B message 1 discarded (repeated)
    """)


def test_on_a_slow_link_nothing_is_resent_that_only_waits_in_the_queue():
    # A message has 88 bytes, and so takes 200 ms, which is the first timeout.
    transcript, read = exchange([0, 0], there=[Impairment(bandwidth_bps=3520)])
    assert read == [1, 2]
    assert transcript == told("""
        000 A→B message 1 sent
        000 A→B message 2 sent
        210 A→B message 1 delivered
        215 B→A ack sent
        225 B→A ack delivered
        410 A→B message 2 delivered
        415 B→A ack sent
        425 B→A ack delivered
    """)
