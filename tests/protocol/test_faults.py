from itertools import groupby
from statistics import mean

import pytest

from protocol.faults import OVERLOAD, Impairment, Injector, LinkChange
from protocol.observer import Observer

FRAME = bytes(125)  # 1,000 bits
COUNT = 50_000


def carry(*impairments, seed="0", now_s=0.0, count=COUNT):
    """The counts, and what arrives of each frame."""
    injector, observer, arrivals = Injector(impairments, seed), Observer(0, 1), []
    for _ in range(count):
        arrived, fate = injector.carry(FRAME, now_s)
        observer.sent(FRAME, None, now_s, fate)
        arrivals.append(arrived)
    return observer.counts(), arrivals


def arrivals_s(injector, *times_s):
    return [next(iter(injector.carry(FRAME, now_s)[0]), [None])[0] for now_s in times_s]


def test_the_counts_are_what_happened_and_match_the_rates():
    counts, arrivals = carry(Impairment(drop=0.3, duplicate=0.05, corrupt=0.02))
    assert counts.dropped == sum(not each for each in arrivals)
    assert counts.duplicated == sum(len(each) == 2 for each in arrivals)
    assert counts.corrupted == sum(data != FRAME for each in arrivals for _, data in each)
    survivors = COUNT - counts.dropped
    rates = counts.dropped / COUNT, counts.duplicated / survivors, counts.corrupted / survivors
    assert rates == pytest.approx((0.3, 0.05, 0.02), rel=0.1)


@pytest.mark.parametrize(("drop", "burst", "run"), [(0.1, 5, 5), (0.2, 1, 1.25), (0.8, 2, 4)])
def test_bursts_keep_the_mean_loss(drop, burst, run):
    counts, arrivals = carry(Impairment(drop=drop, burst_frames=burst))
    runs = [len(list(group)) for arrived, group in groupby(map(bool, arrivals)) if not arrived]
    assert (counts.dropped / COUNT, mean(runs)) == pytest.approx((drop, run), rel=0.1)


def test_delays_add_up_and_jitter_stays_in_its_band():
    _, arrivals = carry(Impairment(delay_s=1.0), Impairment(delay_s=0.5, jitter_s=0.25), count=2000)
    times_s = [each[0][0] for each in arrivals]
    assert (min(times_s), max(times_s)) == pytest.approx((1.25, 1.75), abs=0.005)


@pytest.mark.parametrize(("now_s", "dropped"), [(0.9, 0), (1.0, 10), (1.9, 10), (2.0, 0)])
def test_a_fault_holds_only_in_its_window(now_s, dropped):
    assert carry(Impairment(1.0, 2.0, drop=1.0), now_s=now_s, count=10)[0].dropped == dropped


def test_the_seed_decides():
    first, again, other = (carry(Impairment(drop=0.5), seed=s, count=64)[1] for s in "aab")
    assert first == again != other


def test_a_frame_waits_its_turn_is_sent_at_the_lowest_rate_and_then_meets_the_delay():
    rates = Impairment(bandwidth_bps=8000), Impairment(bandwidth_bps=2000, delay_s=0.25)
    assert arrivals_s(Injector(rates, "0"), 0, 0, 0.75, 5) == [0.75, 1.25, 1.75, 5.75]


def test_a_full_queue_drops_frames_until_one_has_left():
    injector = Injector([Impairment(bandwidth_bps=1000, queue_frames=2)], "0")
    assert arrivals_s(injector, 0, 0, 0.9, 1) == [1, 2, None, 3]
    assert injector.carry(FRAME, 1.5) == ([], (OVERLOAD,))


def test_a_change_replaces_what_has_begun_and_keeps_what_it_does_not_name():
    injector = Injector([Impairment(delay_s=2), Impairment(start_s=50, delay_s=4)], "0")
    injector.expect([LinkChange(10, cut=True), LinkChange(20, cut=False), LinkChange(30, 1)])
    assert arrivals_s(injector, 0, 10, 20, 30, 50) == [2, None, 22, 31, 55]


def test_a_planned_partition_can_be_healed_and_no_loss_that_is_set_heals_it():
    injector = Injector([Impairment(drop=1.0, is_partition=True)], "0")
    injector.expect([LinkChange(1, drop=0.0), LinkChange(2, cut=False)])
    assert arrivals_s(injector, 0, 1, 2) == [None, None, 2]
