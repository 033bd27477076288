"""The coordinator's key for a run of replicas, and the invitation that goes with it."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from coordinator.deploy.files import CoordinatorKey, read_record, write_record
from protocol.transport.addresses import Address, addresses_of
from protocol.transport.keys import new_secret_key, public_key_of
from protocol.transport.node_file import Contact, Invitation
from scenarios.errors import InputError
from scenarios.outputs.manifest import digest_of


def new_coordinator_key() -> CoordinatorKey:
    return CoordinatorKey(new_secret_key(), token=os.urandom(16).hex())


def invitation_for(key: CoordinatorKey) -> Invitation:
    return Invitation(public_key_of(key.secret_key), key.token)


@contextmanager
def inviting(key_path: Path | None, invitation_path: Path | None) -> Iterator[CoordinatorKey]:
    """Without a key file, the secret never leaves memory. The invitation lasts for the run."""
    key = read_record(key_path, CoordinatorKey) if key_path else new_coordinator_key()
    # Windows removes no file that is open.
    with ExitStack() as withdraw, ExitStack() as cleanup:
        if path := invitation_path:
            if os.path.lexists(path):
                _refuse_unless_stale(path)
            withdraw.callback(_remove, path, _publish(path, invitation_for(key), cleanup))
        yield key


def _refuse_unless_stale(path: Path) -> None:
    """Only an invitation that no running coordinator holds may be replaced."""
    if path.is_symlink():
        raise InputError(f"{path}: is a link, and the invitation would replace it; choose another")
    read_record(path, Invitation)
    try:
        with path.open("rb") as file:
            _lock(file, exclusive=False)
    except BlockingIOError:
        raise InputError(f"{path}: is the invitation of a coordinator that is running") from None
    except OSError:
        return  # the system has no locks


def _publish(path: Path, invitation: Invitation, cleanup: ExitStack) -> str | None:
    """Write the invitation and lock it until `cleanup` ends. Returns its digest."""
    # A replica that tests the lock at the wrong moment holds it, hence the second try.
    for locked in (True, True, False):
        # The replicas run as another user, and it is the volume that is private.
        write_record(path, invitation._replace(locked=locked), private=False)
        with suppress(OSError):
            _lock(cleanup.enter_context(path.open("rb")), exclusive=True)
            break
    return digest_of(path)


class InvitationReader:
    """A replica's view of the invitation, which may be missing, or left by a dead coordinator."""

    def __init__(self, path: Path, coordinator: Address) -> None:
        self._path, self._coordinator = path, coordinator
        self._invitation: Invitation | None = None
        self._version: tuple[int, int] | None = None

    def contact(self) -> Contact | None:
        found = self._read()
        return (
            Contact(str(self._coordinator), found.coordinator_key, found.token) if found else None
        )

    def valid(self) -> bool:
        invitation = self._read()
        if invitation and invitation.locked:
            try:
                with self._path.open("rb") as file:
                    _lock(file, exclusive=False)
            except OSError as error:
                return not isinstance(error, FileNotFoundError)
            return False
        return invitation is not None

    def expected(self) -> bool:
        """A container's name resolves from before it starts until it ends."""
        return bool(addresses_of(self._coordinator.host))

    def _read(self) -> Invitation | None:
        try:
            status = self._path.stat()
            if (version := (status.st_ino, status.st_mtime_ns)) != self._version:
                self._invitation, self._version = read_record(self._path, Invitation), version
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise InputError(f"{self._path}: cannot be read: {error.strerror}") from None
        except InputError:
            if self._path.exists():
                raise
            return None
        return self._invitation


def _lock(file: BinaryIO, exclusive: bool) -> None:
    """Raises OSError if another process holds the file, or the system has no such locks."""
    if sys.platform == "win32":
        raise OSError("no flock")
    import fcntl

    fcntl.flock(file, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)


def _remove(path: Path, digest: str | None) -> None:
    """Remove the invitation, unless it has become another file."""
    if digest_of(path) == digest:
        with suppress(OSError):
            path.unlink()
