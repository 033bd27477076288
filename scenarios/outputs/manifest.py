"""The digests of the files that varmesh wrote in a folder."""

import hashlib
import json
import os
import stat
from contextlib import suppress
from pathlib import Path

from scenarios.errors import InputError
from scenarios.files import read_bytes

MANIFEST_NAME = ".varmesh-files"
MAX_BYTES = 64_000_000
_KIND = "varmesh files"


class Manifest:
    """It may have come from anywhere, so it only answers for a name and never supplies one."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / MANIFEST_NAME
        stored = self._read()
        self.damaged = stored is None and os.path.lexists(self.path)
        self._stored = stored or {}
        self._changes: dict[str, str | None] = {}

    def digest(self, name: str) -> str | None:
        """The digest that the file had when it was written; None if varmesh did not write it."""
        return self._changes.get(name, self._stored.get(name))

    def record(self, name: str, digest: str | None) -> None:
        """Note a file's digest, or with None that the file is gone."""
        if digest != self.digest(name):
            self._changes[name] = digest

    def update(self) -> str | None:
        """The file's new text, or None if nothing has changed. It keeps what others have added."""
        if not self._changes:
            return None
        merged = {**(self._read() or self._stored), **self._changes}
        self._stored = {name: digest for name, digest in sorted(merged.items()) if digest}
        self._changes = {}
        return json.dumps({"kind": _KIND, "format": 1, "sha256": self._stored}, indent=1) + "\n"

    def is_readable(self) -> bool:
        """Whether a manifest, and no other file, stands under its name."""
        return self._read() is not None

    def _read(self) -> dict[str, str] | None:
        if is_plain_file(self.path):
            with suppress(InputError, ValueError, RecursionError):
                match json.loads(read_bytes(self.path, MAX_BYTES)):
                    case {"kind": kind, "sha256": dict(digests)} if kind == _KIND:
                        return {name: x for name, x in digests.items() if isinstance(x, str)}
        return None


def is_plain_file(path: Path) -> bool:
    """Whether this is a regular file, and no link to one."""
    try:
        return stat.S_ISREG(path.lstat().st_mode)
    except (OSError, ValueError):
        return False


def digest_of(path: Path) -> str | None:
    """The SHA-256 of a plain file that can be read; None for anything else."""
    if is_plain_file(path):
        with suppress(OSError), path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    return None
