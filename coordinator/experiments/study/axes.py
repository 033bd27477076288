"""The options that a study varies, from `--vary` or from Python."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

from coordinator.config.options import names_by_key
from coordinator.config.settings import OPTIONS, OUTPUT_OPTIONS, Settings, with_adopted_algorithm
from scenarios.errors import InputError
from scenarios.files import suggest

DEFAULT_AXIS = "drop=0,0.1,0.2,0.3,0.4,0.5"
MAX_RUNS = 10_000
# A study sets these itself.
FIXED_OPTIONS = ("engine", "workers", *OUTPUT_OPTIONS)

# Each option's values, or one or more texts such as `drop=0,0.1`.
Vary = Mapping[str, Iterable[Any]] | Iterable[str] | str


def read_axes(vary: Vary) -> dict[str, list[Any]]:
    """The values of each field of `Settings`, checked and without repeats."""
    names = {
        key: name
        for key, name in names_by_key(Settings).items()
        if name not in (*FIXED_OPTIONS, "seed")
    }
    axes: dict[str, list[Any]] = {}
    for where, key, values in _entries(vary):
        if (name := names.get(key.replace("-", "_"))) is None:
            hint = "; use --seeds" if key == "seed" else suggest(key, names)
            raise InputError(f"{where}: {key!r:.60} is no option that can vary{hint}")
        if name in axes:
            raise InputError(f"{where}: {key} is varied twice")
        if not 1 <= len(values) <= MAX_RUNS:
            raise InputError(f"{where}: {key} needs 1 to {MAX_RUNS:,} values")
        if name == "algorithm":
            values = [with_adopted_algorithm({name: value})[name] for value in values]
        try:
            checked = [_checked(name, value) for value in values]
        except ValueError as cause:
            raise InputError(f"{where}: {key} {cause}") from None
        axes[name] = list({repr(value): value for value in checked}.values())
    if not axes:
        raise InputError('vary: name an option and its values, as {"drop": [0, 0.1]}')
    return axes


def _entries(vary: Vary) -> Iterator[tuple[str, str, list[Any]]]:
    """How an error names each axis, its option, and its values."""
    if isinstance(vary, Mapping):
        for key, values in vary.items():
            if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
                raise InputError(f"vary: {key!s:.60} needs a list of values, not {values!r:.60}")
            yield "vary", str(key), list(islice(values, MAX_RUNS + 1))
        return
    for text in vary if isinstance(vary, Iterable) and not isinstance(vary, str) else [vary]:
        key, equals, listed = str(text).partition("=")
        if not equals:
            raise InputError(f"--vary {text!r:.200}: write it as OPTION=VALUE,VALUE")
        yield f"--vary {text!r:.200}", key.strip(), [each.strip() for each in listed.split(",")]


def _checked(name: str, value: Any) -> Any:
    described = OPTIONS[name]
    if value is None and getattr(Settings, name) is None:
        return None
    return described.parsed(value) if isinstance(value, str) else described.checked(value)
