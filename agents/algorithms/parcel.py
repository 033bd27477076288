"""An algorithm on its way to a process that this one starts, through their private pipe.

A class from a script or a notebook cannot be imported there, so its code travels too. Nothing that
came from a file or a socket may be given to `unpack_algorithm`.
"""

import base64
import sys
from pathlib import Path

from agents.algorithms import adopt_algorithm, keep_algorithm, load_algorithm
from protocol.codec import messages_of, wire


def pack_algorithm(name: str) -> str:
    if ":" not in name:
        return name
    kind = load_algorithm(name)
    if "<locals>" not in name and _can_import(name.partition(":")[0]):
        return name
    import cloudpickle

    module = sys.modules[kind.__module__]
    cloudpickle.register_pickle_by_value(module)
    try:
        data = cloudpickle.dumps((kind, messages_of(kind.__module__)))
    finally:
        cloudpickle.unregister_pickle_by_value(module)
    return f"{name} {base64.b64encode(data).decode()}"


def unpack_algorithm(parcel: str) -> str:
    """Adopt the algorithm, and return its name."""
    name, _, data = parcel.partition(" ")
    if not data:
        return adopt_algorithm(name)
    import cloudpickle

    kind, messages = cloudpickle.loads(base64.b64decode(data))
    for message in messages:
        wire(message)
    keep_algorithm(name, kind)
    return name


def _can_import(module_name: str) -> bool:
    """Whether the module's file lies where a fresh interpreter with this import path looks."""
    file = Path(getattr(sys.modules.get(module_name), "__file__", None) or "").absolute()
    stem = file.parent if file.stem == "__init__" else file.parent / file.stem
    parts = module_name.split(".")
    return module_name != "__main__" and any(
        Path(folder).absolute().joinpath(*parts) == stem for folder in sys.path
    )
