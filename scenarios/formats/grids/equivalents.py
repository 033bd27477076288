"""Branches in parallel, or open at one end, as the one line or admittance that acts the same."""

import math
from collections.abc import Iterator, Sequence

from protocol.local import RatedEnd
from protocol.sums import total
from scenarios.errors import InputError, some_of
from scenarios.formats.grids.network import BASE_KVA, Branch


def stub_admittance(stub: Branch, source: str) -> complex:
    """What a site sees of a branch that is open at its far end, or whose ends are tied."""
    if stub.end is None:
        far = stub.end_admittance / (1.0 + stub.impedance * stub.end_admittance)
        return (stub.start_admittance + far) / stub.tap**2
    if stub.tap != 1.0 or stub.shift_degrees:
        raise InputError(f"{source}: a loop runs through {stub.label}, whose two ends are joined")
    return stub.start_admittance + stub.end_admittance


def in_parallel(branches: Sequence[Branch], source: str) -> Branch:
    """One branch with the admittance matrix of several."""
    first = branches[0]
    if len(branches) == 1:
        return first
    shorts = [branch for branch in branches if not branch.impedance]
    shifted = any(
        abs(math.remainder(b.shift_degrees - first.shift_degrees, 360.0)) > 1e-9 for b in branches
    )
    if shifted or (shorts and any(branch.tap != first.tap for branch in branches)):
        raise InputError(
            f"{source}: a loop runs through {some_of(branch.label for branch in branches)}, which "
            f"are in parallel but differ in {'phase shift' if shifted else 'ratio'}; open one"
        )
    at_start = total(branch.start_admittance / branch.tap**2 for branch in branches)
    at_end = total(branch.end_admittance for branch in branches)
    if all(branch.tap == first.tap for branch in branches):
        tap = first.tap
        impedance = 0j if shorts else 1.0 / total(1.0 / branch.impedance for branch in branches)
    else:
        # Unequal taps drive a current round the pair, which shows as an admittance at each end.
        own, mutual, referred = (
            total(1.0 / (branch.impedance * branch.tap**power) for branch in branches)
            for power in range(3)
        )
        tap = abs(own / mutual)
        impedance = 1.0 / (mutual * tap)
        at_start += referred - mutual / tap
        at_end += own - mutual * tap
    return first._replace(
        impedance=impedance, start_admittance=at_start * tap**2, end_admittance=at_end, tap=tap
    )


def rated_ends(branches: Sequence[Branch], whole: Branch) -> Iterator[RatedEnd]:
    """The rated ends of the branches that make up `whole`, with `share` as kVA.

    With I and V the series current and sending voltage of the whole, each end carries
    by_i·I + by_v·V. It reaches its rating where I + (by_v / by_i)·V reaches rating / |by_i|.
    """
    short_count = sum(not branch.impedance for branch in branches)
    for branch in branches:
        ratio = whole.tap / branch.tap
        if branch.impedance:
            by_i, by_v = whole.impedance / branch.impedance, (ratio - 1.0) / branch.impedance
        else:
            by_i, by_v = complex(1.0 / short_count), 0j
        at_start = by_i / branch.tap, (by_v + branch.start_admittance * ratio) / branch.tap
        at_end = by_i + branch.end_admittance * whole.impedance, by_v - branch.end_admittance
        ends = (branch.start_rating_kva, *at_start), (branch.end_rating_kva, *at_end)
        for rating_kva, by_i, by_v in ends:
            if rating_kva and by_i:
                drawn_kva = (by_v / by_i).conjugate() * BASE_KVA
                yield RatedEnd(rating_kva / abs(by_i), drawn_kva.real, drawn_kva.imag)
