"""Ctrl-C as a request, so that a run can stop in order and keep its partial result."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class _StopRequest:
    asked = False

    def __call__(self, *_: object) -> None:
        if self.asked:
            raise KeyboardInterrupt
        self.asked = True


@contextmanager
def deferred_interrupts() -> Iterator[Callable[[], bool]]:
    """Gives a test of whether SIGINT or SIGTERM has come. A second one interrupts at once."""
    outer = signal.getsignal(signal.SIGINT)
    request = outer if isinstance(outer, _StopRequest) else _StopRequest()
    # Python delivers signals to the main thread alone.
    main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if main else ()
    previous = {number: signal.signal(number, request) for number in numbers}
    try:
        yield lambda: request.asked
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
