"""Finding the file that a script names, as Windows would have."""

import os
from pathlib import Path, PureWindowsPath


def find(name: str, folder: Path) -> Path | None:
    """What `name` means from `folder`, with either kind of slash and in any letter case."""
    if os.path.exists(folder / name):  # noqa: PTH110, as this one never raises
        return folder / name
    windows = PureWindowsPath(name)
    if not windows.anchor:
        return _walk(folder, windows.parts)
    # A path on the author's own machine: its end may still lead to the file.
    tails = (windows.parts[start:] for start in range(1, len(windows.parts)))
    places = [_walk(Path("/"), windows.parts[1:]), *(_walk(folder, tail) for tail in tails)]
    return next(filter(None, places), None)


def _walk(place: Path, parts: tuple[str, ...]) -> Path | None:
    for part in parts:
        if not os.path.exists(place / part):  # noqa: PTH110
            try:
                names = sorted(entry.name for entry in place.iterdir())
            except OSError:
                return None
            alike = [name for name in names if name.casefold() == part.casefold()]
            if len(alike) != 1:
                return None
            part = alike[0]
        place = place / part
    return place
