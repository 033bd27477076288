"""A net's tables, reached without importing pandapower until it is needed."""

import math
import re
from collections.abc import Iterator
from typing import Any

from scenarios.errors import InputError

# The first whose loader checks the classes in a file.
SAFE_VERSION = (3, 5)


def import_pandapower(source: str) -> Any:
    try:
        import pandapower
    except ImportError as error:
        raise InputError(
            f"{source}: pandapower grids need an extra: pip install 'varmesh[pandapower]' ({error})"
        ) from None
    if tuple(map(int, re.findall(r"\d+", pandapower.__version__)[:2])) < SAFE_VERSION:
        raise InputError(
            f"{source}: pandapower {pandapower.__version__} would run code that a file names; "
            "upgrade it: pip install 'varmesh[pandapower]'"
        )
    return pandapower


def is_net(source: object) -> bool:
    """Whether this is a pandapower net, told without importing pandapower."""
    return any(kind.__name__ == "pandapowerNet" for kind in type(source).__mro__)


def in_service(net: Any, table: str) -> Any:
    return net[table][net[table]["in_service"].astype(bool)]


def flow_option(net: Any, name: str, default: Any = False) -> Any:
    """An option of `runpp` that the net itself sets."""
    return (net.get("user_pf_options") or {}).get(name, default)


def records(table: Any) -> Iterator[tuple[int, dict[str, Any]]]:
    return zip(table.index.tolist(), table.to_dict("records"), strict=True)


def given(element: dict[str, Any], column: str, scale: float = 1.0) -> float | None:
    value = element.get(column)
    return scale * value if isinstance(value, int | float) and math.isfinite(value) else None


def brief(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
