"""The list of hosts, and which bus listens where."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from coordinator.runtime.specs import share_out
from protocol.transport.addresses import MAX_PORT, Address, parse_address
from scenarios.errors import InputError, some_of
from scenarios.feeder import Feeder
from scenarios.files import suggest
from scenarios.formats.sheets import Row, Sheet, read_sheet
from scenarios.mesh import no_agent

COORDINATOR_PORT = 7400
FIRST_AGENT_PORT = 7401
MAX_HOSTS = 100_000
COLUMNS = ("host", "port", "bind", "bind_port", "bus")
# What spreadsheets call the row that sums up or counts the others.
_SUMMARY = re.compile(
    r"(?:(?:grand|sub)[ -]?)?(?:totals?|totale[ns]?|totaal|totalt)(?: .*)?|sums?|summe|summa|suma|"
    r"somme|somma|soma|(?:zwischen|gesamt)summe|(?:ins)?gesamt|(?:gesamt)?ergebnis|anzahl|count|"
    r"average|mean|mittelwert|razem|итого|всего|合计|总计|合計|[σ∑]",
)


@dataclass(frozen=True)
class HostRow:
    """A port of 0 is the next free one, and a bind port of 0 is the advertised one."""

    where: str  # for messages
    address: Address
    bind: Address | None = None
    bus: str | None = None  # None: a share of the buses that no row names


class Endpoints(NamedTuple):
    address: Address  # that others call
    bind: Address


def parse_host(text: str, where: str, default_port: int = 0) -> Address:
    try:
        address = parse_address(text, default_port)
    except ValueError as cause:
        raise InputError(f"{where}: {cause}") from None
    if address.is_wildcard:
        raise InputError(f"{where}: others cannot call {address.host}; it is only a bind address")
    return address


def hosts_from_flags(texts: Sequence[str]) -> list[HostRow]:
    words = [word for text in texts for word in text.replace(",", " ").split()]
    return [HostRow(f"--host {word}", parse_host(word, "--host")) for word in words]


def read_hosts(path: Path, note: Callable[[str], None] = lambda _: None) -> list[HostRow]:
    sheet = read_sheet(path, COLUMNS, text_columns=("host", "bind", "bus"), max_rows=MAX_HOSTS)
    problems = [
        f"unknown column {name!r:.60}{suggest(name, COLUMNS)} (put # before it to have it ignored)"
        for name in sheet.other_columns.values()
    ]
    if "host" not in sheet.columns:
        problems.append("the column host is missing")
    rows = []
    for row in () if problems else sheet.rows:
        try:
            if label := _summary_label(sheet, row):
                note(
                    f"{sheet.source}: row {row.number}, {label!r:.40}, is left out as a summary. "
                    "For a host of that name, write HOST:PORT."
                )
            else:
                rows.append(_read_row(sheet, row))
        except ValueError as cause:
            problems.append(str(cause).removeprefix(f"{sheet.source}: "))
    if not (rows or problems):
        problems.append("it names no host")
    if problems:
        raise InputError.listing(sheet.source, problems)
    return rows


def _summary_label(sheet: Sheet, row: Row) -> str | None:
    """The word that marks a row as one of totals: its host, or its first cell if it has none."""
    host = row.cells[sheet.columns["host"]]
    if not isinstance(host, str) or host.isdigit():  # a count under the hosts
        host = ""
    label = host or next((cell for cell in row.cells if cell != ""), "")
    words = " ".join(str(label).casefold().rstrip(":= ").split())
    return str(label) if _SUMMARY.fullmatch(words) else None


def _read_row(sheet: Sheet, row: Row) -> HostRow:
    where = f"{sheet.source}: row {row.number}"
    try:
        host, bind_host, bus = (sheet.text(row, name) for name in ("host", "bind", "bus"))
        port, bind_port = (_port(sheet, row, name) for name in ("port", "bind_port"))
        bind = parse_address(bind_host, bind_port) if bind_host else None
    except ValueError as cause:
        raise InputError(f"{where}: {cause}") from None
    address = parse_host(host, where, port)
    if port not in (0, address.port) or (bind and bind_port not in (0, bind.port)):
        raise InputError(f"{where}: an address and its port column give different ports")
    if bind_port and not bind:
        bind = address.default_bind._replace(port=bind_port)
    return HostRow(where, address, bind, bus or None)


def _port(sheet: Sheet, row: Row, column: str) -> int:
    number = sheet.number(row, column)
    if number is not None and not (1 <= number <= MAX_PORT and number.is_integer()):
        raise ValueError(f"{column} must be a whole number from 1 to {MAX_PORT}, not {number:g}")
    return int(number or 0)


def place_buses(feeder: Feeder, rows: Sequence[HostRow], coordinator: Address) -> list[Endpoints]:
    """Each agent's addresses, in the feeder's order."""
    addresses = [coordinator, *(row.address for row in rows)]
    if len({address.is_loopback for address in addresses}) > 1:
        loopback = next(address.host for address in addresses if address.is_loopback)
        raise InputError(
            f"other hosts cannot reach {loopback}; give the address by which they know that machine"
        )
    places: dict[int, Endpoints] = {}
    taken = {coordinator}
    next_ports: dict[str, int] = {}
    # Rows with a port go first, so that those without one can keep clear of them.
    for row, bus_ids in sorted(_shares(feeder, rows), key=lambda share: not share[0].address.port):
        host, first_port = row.address
        for offset, bus_id in enumerate(bus_ids):
            port = first_port + offset if first_port else next_ports.get(host, FIRST_AGENT_PORT)
            while not first_port and Address(host, port) in taken:
                port += 1
                next_ports[host] = port
            address = Address(host, port)
            bind = row.bind or address.default_bind._replace(port=0)
            bind = bind._replace(port=bind.port + offset if bind.port else port)
            if max(port, bind.port) > MAX_PORT:
                raise InputError(f"{row.where}: {len(bus_ids):,} buses run past port {MAX_PORT}")
            if address in taken:
                raise InputError(f"{row.where}: {address} is taken; each bus needs its own port")
            taken.add(address)
            places[bus_id] = Endpoints(address, bind)
    return [places[bus_id] for bus_id in feeder.mesh.ids]


def _shares(feeder: Feeder, rows: Sequence[HostRow]) -> Iterator[tuple[HostRow, list[int]]]:
    named: set[int] = set()
    for row in rows:
        if row.bus is None:
            continue
        if row.bus not in feeder.ids:
            hint = suggest(row.bus, feeder.ids)
            raise InputError(f"{row.where}: the feeder has no bus {row.bus!r:.60}{hint}")
        if feeder.ids[row.bus] in feeder.merged_ids:
            raise InputError(f"{row.where}: {no_agent(row.bus)}")
        if feeder.ids[row.bus] in named:
            raise InputError(f"{row.where}: bus {row.bus!r} already has a host")
        named.add(feeder.ids[row.bus])
        yield row, [feeder.ids[row.bus]]
    rest = [i for group in share_out(feeder, 1) for i in group if i not in named]
    sharing = [row for row in rows if row.bus is None]
    if rest and not sharing:
        buses = some_of(repr(feeder.buses[i].name) for i in rest)
        raise InputError(f"no host for the buses {buses}; name them, or add a row with no bus")
    for index, row in enumerate(sharing):
        yield row, rest[len(rest) * index // len(sharing) : len(rest) * (index + 1) // len(sharing)]
