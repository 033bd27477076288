"""Ending after the agents' containers.

Compose prints a line as each one ends, and the verdict waits for those, to stay in view. Nor can a
container start once the coordinator's has ended, so any spares are waited for as well.
"""

from collections.abc import Callable

from protocol.transport.addresses import addresses_of

LOOK_INTERVAL_S = 1.0
# In looks without a change. The engine withdraws a name before it reports the container's end.
LOOKS_WHEN_ALONE, LOOKS_WHEN_STUCK = 2, 12


def outlast(name: str, stop_asked: Callable[[], bool], pause: Callable[[float], None]) -> None:
    """Returns once this container alone bears the network name, or no more come or go."""
    last: set[str] | None = None
    unchanged = 0
    while not stop_asked():
        addresses = addresses_of(name)
        last, unchanged = addresses, unchanged + 1 if addresses == last else 0
        if unchanged >= (LOOKS_WHEN_STUCK if len(addresses) > 1 else LOOKS_WHEN_ALONE):
            return
        pause(LOOK_INTERVAL_S)
