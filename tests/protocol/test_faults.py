from itertools import groupby
from statistics import mean

import pytest

from protocol.faults import Impairment, Injector

FRAME = bytes(40)
COUNT = 100_000


def carry(*impairments, seed="0", now_s=0.0, count=COUNT):
    injector = Injector(impairments, seed)
    return injector, [injector.carry(FRAME, now_s) for _ in range(count)]


def test_the_counts_are_what_happened_and_match_the_rates():
    injector, arrivals = carry(Impairment(drop=0.3, duplicate=0.05, corrupt=0.02))
    assert injector.dropped == sum(not each for each in arrivals)
    assert injector.duplicated == sum(len(each) == 2 for each in arrivals)
    assert injector.corrupted == sum(data != FRAME for each in arrivals for _, data in each)
    survivors = COUNT - injector.dropped
    rates = (
        injector.dropped / COUNT,
        injector.duplicated / survivors,
        injector.corrupted / survivors,
    )
    assert rates == pytest.approx((0.3, 0.05, 0.02), rel=0.1)


@pytest.mark.parametrize(("drop", "burst", "run"), [(0.1, 5, 5), (0.2, 1, 1.25), (0.8, 2, 4)])
def test_bursts_keep_the_mean_loss(drop, burst, run):
    injector, arrivals = carry(Impairment(drop=drop, burst_frames=burst))
    runs = [len(list(group)) for arrived, group in groupby(map(bool, arrivals)) if not arrived]
    assert (injector.dropped / COUNT, mean(runs)) == pytest.approx((drop, run), rel=0.1)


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
