"""Standard output and error that may lead to a full disk or a closed pipe."""

import io
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO

from coordinator.results import exit_codes
from scenarios.files import reason_of


class _Tolerant(io.FileIO):
    """A file that keeps its first failure and then drops all, so that a run goes on to its end."""

    failure: OSError | None = None

    def write(self, data: Any, /) -> int:
        if self.failure is None:
            try:
                return super().write(data)
            except OSError as error:
                self.failure = error
        return len(data)


@contextmanager
def guarded_streams() -> Iterator[None]:
    """If standard output fails, the command still writes its files, and ends with one message."""
    with ExitStack() as restore:
        if _may_fail(sys.stderr, sys.__stderr__):
            restore.enter_context(redirect_stderr(_guard(sys.stderr, restore)[0]))
        if not _may_fail(sys.stdout, sys.__stdout__):
            yield
            return
        text, file = _guard(sys.stdout, restore)
        try:
            with redirect_stdout(text):
                yield
        except SystemExit:
            _exit_if_failed(text, file)
            raise
        _exit_if_failed(text, file)


def _may_fail(stream: TextIO | None, original: TextIO | None) -> bool:
    """Whether this is the process's own stream, and leads elsewhere than to a terminal."""
    return stream is not None and stream is original and not stream.isatty()


def _guard(stream: Any, restore: ExitStack) -> tuple[TextIO, _Tolerant]:
    file = _Tolerant(stream.fileno(), "w", closefd=False)
    by_line = stream.line_buffering or stream.write_through
    text = io.TextIOWrapper(
        io.BufferedWriter(file), stream.encoding, stream.errors, line_buffering=by_line
    )
    restore.callback(text.flush)
    return text, file


def _exit_if_failed(text: TextIO, file: _Tolerant) -> None:
    text.flush()
    if file.failure:
        cause = reason_of(file.failure)
        print(f"Error: standard output cannot be written: {cause}", file=sys.stderr)
        sys.exit(exit_codes.BAD_INPUT)
