"""Compose prints a line as each container ends. The verdict waits for those, to stay in view."""

import math
import socket
import time
from collections.abc import Callable

LOOK_INTERVAL_S = 1.0
PATIENCE_S = 20.0


def outlast(name: str, pause: Callable[[float], None]) -> None:
    """Returns once this container alone bears the network name, or no more are leaving."""
    fewest, deadline_s = math.inf, math.inf
    while fewest > 1 and time.monotonic() < deadline_s:
        if (count := _count_addresses(name)) < fewest:
            fewest, deadline_s = count, time.monotonic() + PATIENCE_S
        # Also after the last look: the engine withdraws a name before it reports the end.
        pause(LOOK_INTERVAL_S)


def _count_addresses(name: str) -> int:
    try:
        return len(socket.getaddrinfo(name, None, socket.AF_INET, socket.SOCK_STREAM))
    except (OSError, UnicodeError):
        return 0
