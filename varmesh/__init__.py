"""Distributed control of reactive power on a distribution feeder.

import varmesh
feeder = varmesh.load("case3", seed=1)
result = varmesh.run(feeder, algorithm="sweep", engine="sim")
print(result.verified, result.loss_kw, result.setpoints_kvar)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from varmesh.public import *  # noqa: F403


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
