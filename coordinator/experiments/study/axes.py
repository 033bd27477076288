"""The options that a study varies, from `--vary` or from Python."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from os import PathLike
from typing import Any

from agents.algorithms import keep_algorithm, load_algorithm
from coordinator.config.options import names_by_key
from coordinator.config.profile_settings import TRACK_OPTIONS, TRACK_RECORDS
from coordinator.config.settings import OPTIONS, OUTPUT_OPTIONS, Settings, with_adopted_algorithm
from scenarios.errors import InputError
from scenarios.files import suggest

DEFAULT_AXIS = "drop=0,0.1,0.2,0.3,0.4,0.5"
MAX_RUNS = 10_000
# A study sets these itself.
FIXED_OPTIONS = ("engine", "workers", *OUTPUT_OPTIONS)
ALL_OPTIONS = OPTIONS | TRACK_OPTIONS
# These tell apart an option and a parameter of one name.
OPTION, PARAMETER = "option.", "set."

# Each option's values, or one or more texts such as `drop=0,0.1`.
Vary = Mapping[str, Iterable[Any]] | Iterable[str] | str


def read_axes(vary: Vary, algorithm: str = Settings.algorithm) -> dict[str, list[Any]]:
    """The values of each option or parameter of the algorithm, checked and without repeats."""
    keys = (pair for record in (Settings, *TRACK_RECORDS) for pair in names_by_key(record).items())
    names = {key: name for key, name in keys if name not in (*FIXED_OPTIONS, "seed", "parameters")}
    axes: dict[str, list[Any]] = {}
    entries = list(_entries(vary))
    varied = next((values for _, key, values in entries if key == "algorithm"), None)
    kinds = map(load_algorithm, _algorithm_names(varied) if varied else [algorithm])
    parameters = {name: x for kind in kinds for name, x in kind.declared_parameters().items()}
    twins = names.keys() & parameters.keys()
    names |= {f"{OPTION}{key}": name for key, name in names.items() if key in twins}
    for key in parameters:
        axis = f"{PARAMETER}{key}" if key in twins or key in ALL_OPTIONS else key
        names |= {key: axis, f"{PARAMETER}{key}": axis}
    for where, key, values in entries:
        if key.replace("-", "_") in twins:
            raise InputError(
                f"{where}: {key} is both an option and a parameter; write {OPTION}{key} or "
                f"{PARAMETER}{key}"
            )
        if (name := names.get(key.replace("-", "_"))) is None:
            hint = "; use --seeds" if key == "seed" else suggest(key, names)
            raise InputError(f"{where}: {key!r:.60} is no option that can vary{hint}")
        if name in axes:
            raise InputError(f"{where}: {key} is varied twice")
        if not 1 <= len(values) <= MAX_RUNS:
            raise InputError(f"{where}: {key} needs 1 to {MAX_RUNS:,} values")
        if name == "algorithm":
            values = _algorithm_names(values)
        try:
            checked = [
                _checked(name, x)
                if name in ALL_OPTIONS
                else parameters[name.removeprefix(PARAMETER)].parsed(str(x))
                for x in values
            ]
        except ValueError as cause:
            raise InputError(f"{where}: {key} {cause}") from None
        axes[name] = list({repr(value): value for value in checked}.values())
    if not axes:
        raise InputError('vary: name an option and its values, as {"drop": [0, 0.1]}')
    return axes


def _algorithm_names(given: list[Any]) -> list[Any]:
    """A name for each. Classes that share one, as from a factory, are told apart by #2, #3…"""

    def adopted(value: Any) -> Any:
        return with_adopted_algorithm({"algorithm": value})["algorithm"]

    # Texts come first, since adopting a class replaces whatever had its name.
    texts = [adopted(value) for value in given if isinstance(value, str)]
    kinds = {name: load_algorithm(name) for name in texts}
    names = []
    for value in given:
        name = first = adopted(value)
        number = 1
        while isinstance(value, type) and kinds.setdefault(name, value) is not value:
            number += 1
            name = f"{first}#{number}"
        names.append(name)
    for name, kind in kinds.items():
        keep_algorithm(name, kind)
    return names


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
        # A curve has commas of its own.
        values = listed.split(";" if key.strip().replace("_", "-") == "volt-var" else ",")
        yield f"--vary {text!r:.200}", key.strip(), [each.strip() for each in values]


def _checked(name: str, value: Any) -> Any:
    described = ALL_OPTIONS[name]
    if value is None and any(getattr(each, name, 0) is None for each in (Settings, *TRACK_RECORDS)):
        return None
    if name in TRACK_OPTIONS and described.path and not isinstance(value, str | PathLike):
        raise ValueError("can vary only over files, whose names label the runs")
    return described.parsed(value) if isinstance(value, str) else described.checked(value)
