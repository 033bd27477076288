"""Distributed control of reactive power on a distribution feeder.

import varmesh
feeder = varmesh.load("case3", seed=1)
result = varmesh.run(feeder, algorithm="sweep", engine="sim")
print(result.verified, result.loss_kw, result.setpoints_kvar)
"""

import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from varmesh.public import *  # noqa: F403


def _refuse_hidden_packages() -> None:
    """A script's own folder comes first on the import path, and these names are common ones."""
    for name in ("agents", "coordinator", "protocol", "scenarios"):
        loaded = sys.modules.get(name)
        spec = None if loaded else find_spec(name)
        found = spec.origin if spec else getattr(loaded, "__file__", None)
        own = Path(__file__).parents[1] / name / "__init__.py"
        if found and Path(found).resolve() != own.resolve():
            message = f"{found} hides varmesh's own package {name!r}; rename it or move it away"
            if sys.argv[:1] == ["-m"]:
                print(f"Error: {message}", file=sys.stderr)
                sys.exit(2)
            raise ImportError(message)


_refuse_hidden_packages()


# Loaded on first use, because `varmesh agent` and `varmesh --help` must not pay for numpy.
def __getattr__(name: str) -> Any:
    if name in ("api", "cli", "plugins", "public") or (name.startswith("__") and name != "__all__"):
        raise AttributeError(name)
    public = import_module("varmesh.public")
    if name != "__all__" and name not in public.__all__:
        raise AttributeError(f"module 'varmesh' has no attribute {name!r}")
    return getattr(public, name)


def __dir__() -> list[str]:
    return sorted(import_module("varmesh.public").__all__)
