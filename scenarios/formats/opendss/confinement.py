"""The limits that the child process puts on itself before it reads a script."""

import ctypes
import os
import resource
import struct
import sys
import threading
import time
from contextlib import suppress

MAX_MEMORY_BYTES = 4 * 2**30
MAX_WRITTEN_BYTES = 2**30

# Linux's Landlock. The calls have these numbers on every architecture.
_CREATE_RULESET, _ADD_RULE, _RESTRICT_SELF = 444, 445, 446
_NO_NEW_PRIVILEGES, _PATH_BENEATH = 38, 1
_EXECUTE = 1
# Writing to a file, and removing or making any kind of entry in a folder.
_CHANGE = 2 | sum(1 << bit for bit in range(4, 13))


def confine(seconds: int) -> None:
    allow_processor_time(seconds)
    _limit(resource.RLIMIT_AS, MAX_MEMORY_BYTES)
    _limit(resource.RLIMIT_FSIZE, MAX_WRITTEN_BYTES)
    _limit(resource.RLIMIT_CORE, 0)
    if sys.platform == "linux":
        _keep_to_this_folder()
    threading.Thread(target=_end_with_parent, daemon=True).start()


def allow_processor_time(seconds: int) -> None:
    """Let the process work for this much longer."""
    _limit(resource.RLIMIT_CPU, int(time.process_time()) + seconds)


def _limit(kind: int, limit: int) -> None:
    # It fails where the limit is lower already, and for memory on macOS.
    with suppress(ValueError, OSError):
        resource.setrlimit(kind, (limit, resource.getrlimit(kind)[1]))


def _keep_to_this_folder() -> None:
    """Start no program, and change no file elsewhere. A second wall, where the kernel has it."""
    libc = ctypes.CDLL(None)
    handled = struct.pack("=Q", _EXECUTE | _CHANGE)
    rules = libc.syscall(_CREATE_RULESET, handled, ctypes.c_size_t(len(handled)), 0)
    if rules >= 0:
        here = struct.pack("=Qi", _CHANGE, os.open(".", os.O_RDONLY))
        libc.syscall(_ADD_RULE, rules, _PATH_BENEATH, here, 0)
        libc.prctl(_NO_NEW_PRIVILEGES, *map(ctypes.c_ulong, (1, 0, 0, 0)))
        libc.syscall(_RESTRICT_SELF, rules, 0)


def _end_with_parent() -> None:
    os.read(0, 1)
    os._exit(1)
