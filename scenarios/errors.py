"""Errors that a user can mend, and that therefore never show a traceback."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

MAX_PROBLEMS_SHOWN = 30


class InputError(ValueError):
    """A file, option or feeder cannot be used. The message names the place and the cause."""

    @classmethod
    def listing(cls, source: str, problems: Sequence[str]) -> Self:
        """One error that reports all the problems of a source together."""
        if len(problems) == 1:
            return cls(f"{source}: {problems[0]}")
        lines = [f"{source}: {len(problems)} problems", *problems[:MAX_PROBLEMS_SHOWN]]
        if len(problems) > MAX_PROBLEMS_SHOWN:
            lines.append(f"and {len(problems) - MAX_PROBLEMS_SHOWN} more")
        return cls("\n  ".join(lines))


class FaultyAlgorithmError(InputError):
    """A mistake in a user's algorithm has ended the run. The message says where."""

    # What the user's own code raised, if it did so in this process.
    raised: Exception | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.args, {"__notes__": getattr(self, "__notes__", [])}


class PlantLostError(Exception):
    """The plant's simulator cannot go on. The text says why, without a capital or a full stop."""


@contextmanager
def users_own_exceptions() -> Iterator[None]:
    """For the Python API, which raises what a user's algorithm raised, with its traceback."""
    try:
        yield
    except FaultyAlgorithmError as error:
        if error.raised is None:
            raise
        for note in (str(error), *getattr(error, "__notes__", ())):
            error.raised.add_note(note)
        raise error.raised from error.raised.__cause__


class VoltageCollapseError(ArithmeticError):
    """The feeder cannot carry its load: the power flow has no solution."""


def some_of(names: Iterable[str], limit: int = 8) -> str:
    """A list for a message, cut short if it is long."""
    listed = list(names)
    rest = f" and {len(listed) - limit:,} more" if len(listed) > limit else ""
    return ", ".join(listed[:limit]) + rest


def counted(count: int, noun: str, plural: str = "") -> str:
    """A number with its noun: 1 bus, 2 buses."""
    ending = "" if count == 1 else "es" if noun.endswith(("s", "ch")) else "s"
    return f"{count:,} {plural if plural and count != 1 else noun + ending}"
