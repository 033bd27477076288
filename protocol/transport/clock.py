"""A clock for judging a peer's silence."""

import time

# Well above the pause between two turns of any loop that listens.
LONGEST_STEP_S = 1.5


class ListeningClock:
    """Counts only the time in which its owner was there to listen, and so kept reading it.

    A process that was stopped, suspended or starved has heard nothing through no fault of its
    peers. Such a gap counts as one short step.
    """

    def __init__(self) -> None:
        self._read_at_s = time.monotonic()
        self._listened_s = 0.0

    def now_s(self) -> float:
        real_s = time.monotonic()
        self._listened_s += min(real_s - self._read_at_s, LONGEST_STEP_S)
        self._read_at_s = real_s
        return self._listened_s
