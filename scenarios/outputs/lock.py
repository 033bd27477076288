"""One command at a time in a folder. The system lifts the lock however its holder ends."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from scenarios.errors import InputError

WAIT_S = 2.0  # for a command that has written its result and is about to end
_POLL_S = 0.02


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder's lock. Raises InputError if another command keeps it."""
    deadline = time.monotonic() + WAIT_S
    with ExitStack() as release:
        while not _try_lock(folder, release):
            if time.monotonic() > deadline:
                raise InputError(
                    f"{folder}: another varmesh command is writing to it; wait until that ends, "
                    "or choose another --out"
                )
            time.sleep(_POLL_S)
        yield


def _try_lock(folder: Path, release: ExitStack) -> bool:
    if sys.platform == "win32":
        # Windows cannot lock a folder, but removes such a file when its process ends.
        try:
            file = os.open(folder / ".varmesh-lock", os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
        except (FileExistsError, PermissionError):
            return False
        release.callback(os.close, file)
        return True
    import fcntl

    # Some network file systems have no locks, and are still of use without.
    with suppress(OSError), ExitStack() as held:
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        held.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        # Closing alone would leave the lock with any child that a user's program has forked.
        held.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)
        release.enter_context(held.pop_all())
    return True
