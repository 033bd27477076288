"""The coordinator's key for a run of replicas, and the invitation that goes with it."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from coordinator.deploy.files import CoordinatorKey, read_record, write_record
from protocol.transport.keys import new_secret_key, public_key_of
from protocol.transport.node_file import Invitation


def new_coordinator_key() -> CoordinatorKey:
    return CoordinatorKey(new_secret_key(), token=secrets.token_hex(16))


def invitation_for(key: CoordinatorKey) -> Invitation:
    return Invitation(public_key_of(key.secret_key), key.token)


@contextmanager
def inviting(key_path: Path | None, invitation_path: Path | None) -> Iterator[CoordinatorKey]:
    """Without a key file, the secret never leaves memory. The invitation lasts for the run."""
    key = read_record(key_path, CoordinatorKey) if key_path else new_coordinator_key()
    if invitation_path is None:
        yield key
        return
    if invitation_path.exists():
        read_record(invitation_path, Invitation)  # so that no other file is ever replaced
    # The replicas run as another user, and it is the volume that is private.
    write_record(invitation_path, invitation_for(key), private=False)
    try:
        yield key
    finally:
        with suppress(OSError):
            invitation_path.unlink()
