"""An algorithm on its way to a process that this one starts, through their private pipe.

A class from a script or a notebook cannot be imported there, so its code travels too. Nothing that
came from a file or a socket may be given to `unpack_algorithm`.
"""

import base64
import io
import sys
from pathlib import Path
from pkgutil import resolve_name

from agents.algorithms import adopt_algorithm, keep_algorithm, load_algorithm
from protocol.codec import messages_of, wire


def pack_algorithm(name: str) -> str:
    if ":" not in name:
        return name
    kind = load_algorithm(name)
    if _can_import(name.partition(":")[0]) and _leads_to(name, kind):
        return name
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: object) -> object:
            # Decoding leaves this on a message's class, and it cannot be pickled.
            is_message = isinstance(value, type) and issubclass(value, tuple)
            if is_message and "__msgspec_cache__" in vars(value):
                delattr(value, "__msgspec_cache__")
            return super().reducer_override(value)

    module, data = sys.modules[kind.__module__], io.BytesIO()
    cloudpickle.register_pickle_by_value(module)
    try:
        Pickler(data).dump((kind, messages_of(kind.__module__)))
    finally:
        cloudpickle.unregister_pickle_by_value(module)
    return f"{name} {base64.b64encode(data.getvalue()).decode()}"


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


def _leads_to(name: str, kind: type) -> bool:
    """False for a class from a factory, or one whose name another has taken since."""
    try:
        return resolve_name(name.replace(" ", "")) is kind
    except (AttributeError, ValueError):
        return False


def _can_import(module_name: str) -> bool:
    """Whether the module's file lies where a fresh interpreter with this import path looks."""
    file = Path(getattr(sys.modules.get(module_name), "__file__", None) or "").absolute()
    stem = file.parent if file.stem == "__init__" else file.parent / file.stem
    parts = module_name.split(".")
    return module_name != "__main__" and any(
        Path(folder).absolute().joinpath(*parts) == stem for folder in sys.path
    )
