"""The JSON files of a deployment. Each names its kind and its format, and holds one record."""

import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

from protocol.records import from_fields, to_fields
from protocol.steppers import Stepper
from protocol.three_phase import Phases
from protocol.transport.node_file import (
    RANGES,
    Invitation,
    NodeFile,
    address_problems,
    key_problems,
)
from scenarios.errors import InputError
from scenarios.files import decode_unicode, read_bytes, write_atomically
from scenarios.origin import Origin

FORMAT = 1
MAX_BYTES = 64_000_000
BUS_FILES = "bus-*.json"
COORDINATOR_FILE = "coordinator.json"
IGNORE_FILE = ".gitignore"


class Member(NamedTuple):
    """Where a bus's agent is to run, and its public key."""

    bus: str
    address: str
    key: str


class CoordinatorFile(NamedTuple):
    """All that the coordinator of a split feeder needs. It holds no agent's secret key."""

    bind: str
    secret_key: str
    source: str | None
    settings: dict[str, Any]
    fault_plan: dict[str, Any]
    peer_timeout_s: float
    feeder_name: str
    notes: tuple[str, ...]
    members: tuple[Member, ...]
    buses: tuple[dict[str, Any], ...]
    phases: tuple[Phases, ...] = ()  # of a three-phase feeder
    origin: Origin | None = None
    positive_sequence: bool = False
    unsupplied: tuple[str, ...] = ()
    # For a track, the options that only `track` has, and the source if the plant needs that.
    track: dict[str, Any] | None = None
    plant_source: str | None = None
    steppers: tuple[tuple[int, Stepper], ...] = ()  # those that the agents set, by bus

    def problems(self) -> Iterator[str]:
        yield from address_problems("bind", self.bind)
        yield from key_problems("secret_key", self.secret_key)
        for index, member in enumerate(self.members):
            yield from address_problems(f"members[{index}].address", member.address)
            yield from key_problems(f"members[{index}].key", member.key)
        listed, names = [x.bus for x in self.members], [bus.get("name") for bus in self.buses]
        if self.settings.get("merge_buses"):
            with_agent = set(listed)
            names = [name for name in names if isinstance(name, str) and name in with_agent]
        if listed != names:
            yield "members must list the same buses as buses, in the same order"
        if len({member.key for member in self.members}) < len(self.members):
            yield "every member needs a key of its own"
        if not all(0 <= bus_id < len(self.buses) for bus_id, _ in self.steppers):
            yield "steppers must each be at one of the buses"
        if len(self.phases) not in (0, len(self.buses)):
            yield "phases must have one entry for each bus"
        yield from (problem for bus in self.phases for problem in bus.problems())


class CoordinatorKey(NamedTuple):
    """The secret behind an invitation."""

    secret_key: str
    token: str

    def problems(self) -> Iterator[str]:
        yield from key_problems("secret_key", self.secret_key)


class _Record(Protocol):
    def problems(self) -> Iterator[str]: ...


R = TypeVar("R", bound=_Record)

_KINDS: dict[type, str] = {
    NodeFile: "varmesh bus",
    CoordinatorFile: "varmesh coordinator",
    CoordinatorKey: "varmesh coordinator key",
    Invitation: "varmesh invitation",
}


def write_record(path: Path, record: _Record, private: bool = True) -> None:
    document = {"kind": _KINDS[type(record)], "format": FORMAT, **to_fields(record)}
    write_atomically(path, json.dumps(document, indent=1, ensure_ascii=False) + "\n", private)


def write_ignore_file(folder: Path) -> None:
    write_atomically(folder / IGNORE_FILE, "# Secret keys, which must not be committed.\n*\n")


def find_bus_files(paths: Sequence[Path]) -> list[Path]:
    """The files themselves, and those in folders and one level below."""
    found: dict[Path, Path] = {}
    for path in paths:
        inside = sorted([*path.glob(BUS_FILES), *path.glob(f"*/{BUS_FILES}")])
        if path.is_dir() and not inside:
            raise InputError(f"{path}: holds no {BUS_FILES} files; `varmesh split` writes them")
        found |= {each.resolve(): each for each in inside or [path]}
    return list(found.values())


def read_record(path: Path, kind: type[R]) -> R:
    document, wanted = _read_json(path), _KINDS[kind]
    found = document.pop("kind", None) if isinstance(document, dict) else None
    if found != wanted:
        what = f"a {found} file" if found in _KINDS.values() else "some other file"
        raise InputError(f"{path}: this is {what}, and a {wanted} file is needed")
    if (version := document.pop("format", None)) != FORMAT:
        raise InputError(
            f"{path}: has format {version!r:.20}, and this varmesh reads {FORMAT}; install the "
            "same release on every host"
        )
    try:
        record = from_fields(kind, document, RANGES)
    except ValueError as cause:
        raise InputError(f"{path}: {cause}") from None
    if problems := list(record.problems()):
        raise InputError.listing(str(path), problems)
    return record


def _read_json(path: Path) -> Any:
    data = read_bytes(path, MAX_BYTES)
    try:
        text = decode_unicode(data)
        return json.loads(text, object_pairs_hook=_object, parse_float=_number, parse_int=_integer)
    except UnicodeDecodeError:
        raise InputError(f"{path}: is not UTF-8; copy the file again, unchanged") from None
    except RecursionError:
        raise InputError(f"{path}: values are nested too deeply") from None
    except ValueError as cause:
        raise InputError(f"{path}: not valid JSON: {cause}") from None


def _integer(text: str) -> float:
    """One beyond the range of floats is infinite, since msgspec before 0.22 crashes on it."""
    return number if math.isinf(number := float(text)) else int(text)


def _number(text: str) -> float:
    """Tools that rewrite JSON do not tell 2 from 2.0. Where a float is wanted, it becomes one."""
    value = float(text)
    return int(value) if value.is_integer() and abs(value) < 2**53 and text != "-0.0" else value


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, value in pairs:
        if name in fields:
            raise ValueError(f"{name!r:.60} is given twice")
        fields[name] = value
    return fields
