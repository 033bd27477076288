"""Where a feeder that was read from a script came from."""

from typing import NamedTuple


class Origin(NamedTuple):
    """How to make the same circuit in OpenDSS: a script, and the commands that follow it."""

    path: str
    additions: tuple[str, ...]  # the inverters and ratings that were assumed
    freezing: tuple[str, ...]  # taps, capacitors and generators, held where they settled
    pmpp_kw: tuple[float, ...]  # of each inverter, since curtailment is written as a share of it
    # For each tap and switched bank by its key, the commands for each position from the lowest.
    setters: tuple[tuple[str, tuple[tuple[str, ...], ...]], ...] = ()
