"""A folder of outputs, and a single one."""

import os
import shutil
import sys
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Self, TextIO

from scenarios.errors import InputError
from scenarios.files import draft_name, is_stream, reason_of, same_file, write_atomically
from scenarios.outputs.lock import locked
from scenarios.outputs.manifest import MANIFEST_NAME, Manifest, digest_of

Inputs = Iterable[str | Path]


class _Writer:
    """The rules of this package, for one folder. Names are relative to it, with `/`."""

    _advice: str  # for whoever is refused

    def __init__(self, path: Path, inputs: Inputs) -> None:
        self.path = path
        # A user's program may change its working folder while a run goes on.
        self._root = path.absolute()
        self._inputs = {Path(given).absolute(): given for given in inputs}
        self._manifest = Manifest(self._root)

    def is_own(self, name: str) -> bool:
        """Whether varmesh wrote this file, nobody has changed it, and the run does not read it."""
        digest = self._manifest.digest(name)
        if not digest or self._obstacle(name) or self._input_at(name):
            return False
        return digest == digest_of(self._root / name)

    def check(self, names: Iterable[str]) -> None:
        """Refuse names that can be neither replaced nor set aside."""
        for name in names:
            self._refuse_conflicts(name)
            if os.path.isdir(path := self._root / name) and not path.is_symlink():  # noqa: PTH112
                raise InputError(
                    f"{self.path / name}: cannot be written: it is a folder; {self._advice}"
                )

    @contextmanager
    def drafts(self) -> Iterator[Path]:
        """An empty folder for code that writes to a path. Its files are then put in place."""
        drafts = self._root / draft_name()
        try:
            yield drafts
            for draft in sorted(each for each in drafts.rglob("*") if each.is_file()):
                self._place(draft, draft.relative_to(drafts).as_posix())
        except InputError as error:
            raise InputError(str(error).replace(str(drafts), str(self.path))) from None
        finally:
            shutil.rmtree(drafts, ignore_errors=True)

    def _place(self, draft: Path, name: str) -> None:
        self._refuse_conflicts(name)
        path, digest = self._root / name, digest_of(draft)
        if not self.is_own(name):
            if digest and digest == digest_of(path):
                return  # it already says the same, and stays the user's
            self._set_aside(name)
        with self._failing(name, "written"):
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.replace(path)
        self._manifest.record(name, digest)

    def _set_aside(self, name: str, why: str | None = None) -> None:
        path = self._root / name
        if not os.path.lexists(path):
            return
        if why is None:
            why = "varmesh did not write it"
            if path.is_symlink():
                why = "it is a link"
            elif self._manifest.digest(name):
                why = "it was changed after varmesh wrote it"
        with self._failing(name, "kept as a backup"):
            backup = _rename_to_backup(path)
        self._tell_kept(name, backup.relative_to(self._root).as_posix(), why)

    def _tell_kept(self, name: str, new_name: str, why: str) -> None:
        note = f"Kept the earlier {self.path / name} as {self.path / new_name}"
        with suppress(OSError):  # a closed pipe must not lose the files
            print(f"{note}, since {why}." if why else note, file=sys.stderr)

    def _save_manifest(self) -> None:
        if text := self._manifest.update():
            if not self._manifest.is_readable():
                self._refuse_conflicts(MANIFEST_NAME)
                self._set_aside(MANIFEST_NAME)
            write_atomically(self._manifest.path, text)

    def _refuse_conflicts(self, name: str) -> None:
        if given := self._input_at(name):
            raise InputError(
                f"{given}: is an input, and writing {self.path / name} would overwrite it; "
                f"{self._advice}"
            )
        if obstacle := self._obstacle(name):
            raise InputError(
                f"{self.path / obstacle}: is a link or a file, where a folder is to be written; "
                f"{self._advice}"
            )

    def _input_at(self, name: str) -> str | Path | None:
        path = self._root / name
        if not os.path.lexists(path):
            return None
        return next((given for each, given in self._inputs.items() if same_file(path, each)), None)

    def _obstacle(self, name: str) -> Path | None:
        """A part of the name that is no real folder, and so might lead out of this one."""
        for parent in reversed(Path(name).parents[:-1]):
            path = self._root / parent
            if os.path.lexists(path) and (path.is_symlink() or not path.is_dir()):
                return parent
        return None

    @contextmanager
    def _failing(self, name: str, verb: str) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError) as error:
            raise InputError(f"{self.path / name}: cannot be {verb}: {reason_of(error)}") from None


class OutputFolder(_Writer):
    """The folder of a command, which is made, locked and checked for these names until `close`."""

    _advice = "choose another --out"

    def __init__(self, path: Path, inputs: Inputs, names: Iterable[str] = ()) -> None:
        _make_folder(path)
        with ExitStack() as release:
            release.enter_context(locked(path))
            super().__init__(path, inputs)
            self.check([*names, MANIFEST_NAME])
            self._release = release.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        with suppress(*([InputError] if failure else [])):  # the first cause is the one to tell
            self.close()

    def close(self) -> None:
        """Store the digests and lift the lock."""
        with self._release:
            self._save_manifest()

    def write(self, name: str, content: str | bytes) -> None:
        """Write a whole file, or leave the old one."""
        with self.drafts() as drafts:
            write_atomically(drafts / name, content)

    def find(self, pattern: str) -> list[str]:
        """The names that match, but for those behind a link."""
        names = (path.relative_to(self._root).as_posix() for path in self._root.glob(pattern))
        return sorted(name for name in names if not self._obstacle(name))

    def knows(self, name: str) -> bool:
        """Whether varmesh wrote a file of this name here, whatever has become of it."""
        return self._manifest.digest(name) is not None

    def adopt(self, found: Iterable[str], usual_names: Collection[str]) -> None:
        """Count as varmesh's own the files of a release that kept no digests.

        Once one of the command's usual names has a digest, looks no longer count.
        """
        if not (self._manifest.damaged or any(map(self.knows, usual_names))):
            for name in found:
                if not self.knows(name):
                    self._manifest.record(name, digest_of(self._root / name))

    def discard(self, name: str) -> None:
        """Remove a file if it is varmesh's own, and leave any other."""
        if self.is_own(name):
            with self._failing(name, "removed"):
                (self._root / name).unlink()
            self._manifest.record(name, None)

    def vacate(self, name: str) -> None:
        """Free a name: remove varmesh's own file, and keep any other as a backup."""
        self._refuse_conflicts(name)
        self.discard(name)
        self._set_aside(name)

    def retire(self, name: str, new_names: Iterable[str], why: str = "") -> str | None:
        """Free a name, and keep varmesh's own file under the first new name that may be written.

        Returns that name. With `why`, a note tells of it.
        """
        self._refuse_conflicts(name)
        free = (n for n in new_names if self.is_own(n) or not os.path.lexists(self._root / n))
        if not self.is_own(name):
            self._set_aside(name)
            return None
        if (new_name := next(free, None)) is None:
            self._set_aside(name, why)
            return None
        with self._failing(name, "renamed"):
            (self._root / name).replace(self._root / new_name)
        self._manifest.record(new_name, self._manifest.digest(name))
        self._manifest.record(name, None)
        self._save_manifest()  # now, since the run that follows may be killed
        if why:
            self._tell_kept(name, new_name, why)
        return new_name


class OutputFile(_Writer):
    """One file that the user has named. It may be a link, a pipe or a device, and takes no lock.

    Without `remember` it leaves no digest beside it, and so a later write always keeps a backup.
    """

    _advice = "choose another name"

    def __init__(self, path: Path, inputs: Inputs, remember: bool = True) -> None:
        self._stream = is_stream(path)
        if os.path.islink(path) and not self._stream:  # noqa: PTH114, as this one never raises
            path = Path(os.path.realpath(path))
        super().__init__(path.parent, inputs)
        self._name, self._remember = path.name, remember
        self.check([self._name, MANIFEST_NAME] if remember else [self._name])

    def is_own(self, name: str) -> bool:
        return self._remember and super().is_own(name)

    def write(self, content: str | bytes) -> None:
        """Write the whole file, or leave the old one."""
        if self._stream:
            write_atomically(self.path / self._name, content)
            return
        _make_folder(self._root)
        with self.drafts() as drafts:
            write_atomically(drafts / self._name, content)
        if self._remember:
            self._save_manifest()

    @contextmanager
    def streaming(self) -> Iterator[TextIO]:
        """The file, to be written bit by bit. It takes its name at the end, however that comes."""
        with ExitStack() as stack:
            path = self._root / self._name
            if not self._stream:
                _make_folder(self._root)
                stack.callback(self._save_manifest)
                drafts = self.drafts()
                path = drafts.__enter__() / self._name
                stack.callback(drafts.__exit__, None, None, None)
            with self._failing(self._name, "written"):
                path.parent.mkdir(exist_ok=True)
                file = path.open("a", encoding="utf-8", errors="backslashreplace", newline="")
            stack.callback(_close_quietly, file)
            yield file

    def _set_aside(self, name: str, why: str | None = None) -> None:
        super()._set_aside(name, why if self._remember else "")


def _close_quietly(file: TextIO) -> None:
    with suppress(OSError):  # its writer has met the same error
        file.close()


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        raise InputError(f"{folder}: cannot be made a folder: {reason_of(error)}") from None
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{folder}: cannot be written to")


def _rename_to_backup(path: Path) -> Path:
    """Rename to NAME.bak, or NAME.2.bak and on. Unlike a copy, that keeps modes and links."""
    is_folder = path.is_dir() and not path.is_symlink()
    for number in count(1):
        backup = path.with_name(f"{path.name}{f'.{number}' if number > 1 else ''}.bak")
        try:
            # Taking the name first is the one portable way to rename without replacing.
            backup.mkdir() if is_folder else backup.touch(mode=0o600, exist_ok=False)
        except FileExistsError:
            continue
        try:
            return path.replace(backup)
        except OSError:
            backup.rmdir() if is_folder else backup.unlink()
            raise
    raise AssertionError("count never ends")
