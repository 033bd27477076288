"""Finding an algorithm by its name.

A name from a file or from the network may only pick one that is installed: one of the package's
own, or an entry point. Any other code runs only once the user has named it to `adopt_algorithm`.
"""

import inspect
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

from agents.algorithm import Algorithm
from agents.controller import Controller
from agents.method import Method

ENTRY_POINT_GROUP = "varmesh.algorithms"
# Imported on demand, so that an agent's process holds only the algorithm that it runs.
ALGORITHMS = {
    "admm": "agents.algorithms.admm.rounds:Admm",
    "admm-nov": "agents.algorithms.admm.rounds:AdmmNoV",
    "dual-ascent": "agents.algorithms.dual_ascent:DualAscent",
    "admm-async": "agents.algorithms.admm.asynchronous:AdmmAsync",
    "admm-online": "agents.algorithms.admm.online:AdmmOnline",
    "sweep": "agents.algorithms.sweep:Sweep",
    "local": "agents.algorithms.baselines:LocalPolicy",
    "none": "agents.algorithms.baselines:NoControl",
}
_loaded: dict[str, type[Method]] = {}


class AlgorithmError(ValueError):
    """A name or a class that is no algorithm to run."""


def load_algorithm(name: str) -> type[Method]:
    """One that is installed, or that this process has adopted."""
    if name not in _loaded:
        _loaded[name] = _import_class(installed_reference(name))
    return _loaded[name]


def installed_reference(name: str) -> str:
    """The `module:Class` of an installed algorithm. This runs none of its code."""
    if name in ALGORITHMS:
        return ALGORITHMS[name]
    if ":" in name:
        raise AlgorithmError(
            f"{name!r:.80} is not installed, and only the flag --algorithm may name code to run"
        )
    from importlib.metadata import entry_points  # slow to import

    installed = {each.name: each.value for each in entry_points(group=ENTRY_POINT_GROUP)}
    if name not in installed:
        names = ", ".join({**ALGORITHMS, **installed})
        raise AlgorithmError(f"must be one of {names}, or MODULE:CLASS, not {name!r:.60}")
    return installed[name]


def adopt_algorithm(given: Any) -> str:
    """Load what the user gave, a name, `module:Class` or a class, and return its name."""
    if isinstance(given, type):
        name = f"{given.__module__}:{given.__qualname__}"
        _loaded[name] = _checked(given, name)
        return name
    if not isinstance(given, str):
        raise AlgorithmError(f"must be a name, MODULE:CLASS or a class, not {given!r:.60}")
    if ":" in given and given not in _loaded:
        if (folder := str(Path.cwd())) not in sys.path:
            sys.path.append(folder)
        _loaded[given] = _import_class(given)
    load_algorithm(given)
    return given


def keep_algorithm(name: str, kind: type[Method]) -> None:
    """Adopt a class under the name that it has in the process that started this one."""
    _loaded[name] = kind


def _import_class(reference: str) -> type[Method]:
    module_name, _, path = reference.partition(":")
    try:
        found: Any = import_module(module_name.strip())
        for attribute in path.strip().split("."):
            found = getattr(found, attribute)
    except Exception as error:  # a user's module can raise anything
        cause = f"{type(error).__name__}: {error}"
        raise AlgorithmError(f"{reference!r:.80} cannot be loaded: {cause}") from error
    return _checked(found, reference)


def _checked(found: Any, name: str) -> type[Method]:
    if not (isinstance(found, type) and issubclass(found, Algorithm | Controller)):
        raise AlgorithmError(
            f"{name!r:.80} is no subclass of varmesh.plugins.Algorithm or Controller"
        )
    if inspect.isabstract(found):
        raise AlgorithmError(f"{name!r:.80} lacks {', '.join(sorted(found.__abstractmethods__))}")
    if inspect.isfunction(inspect.getattr_static(found, "cannot_serve")):
        raise AlgorithmError(f"{name!r:.80} needs @classmethod on cannot_serve")
    return found
