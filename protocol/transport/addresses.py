"""Network addresses as people write them: host, host:port, or [IPv6]:port."""

import ipaddress
import re
import socket
from typing import NamedTuple

MAX_PORT = 65_535
ALL_IPV4, ALL_IPV6 = "0.0.0.0", "::"

_WITH_PORT = re.compile(r"(?:\[(?P<ipv6>[^\]]*)\]|(?P<host>[^:]*))(?::(?P<port>[0-9]{1,9}))?")
_NAME = re.compile(r"(?=.{1,253}\Z)(?![0-9.]+\Z)\w[\w-]{0,62}(?:\.\w[\w-]{0,62})*\.?", re.ASCII)


class Address(NamedTuple):
    host: str
    port: int  # 0 lets the system choose

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if self.is_ipv6 else f"{self.host}:{self.port}"

    @property
    def endpoint(self) -> str:
        return f"tcp://{self}"

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.host

    @property
    def is_name(self) -> bool:
        return _numeric(self.host) is None

    @property
    def is_loopback(self) -> bool:
        number = _numeric(self.host)
        return number.is_loopback if number else self.host == "localhost"

    @property
    def is_wildcard(self) -> bool:
        return self.host in (ALL_IPV4, ALL_IPV6)

    @property
    def default_bind(self) -> "Address":
        """Where to listen so as to be reached at this address, which a router may translate."""
        if self.is_loopback:
            return self
        return self._replace(host=ALL_IPV6 if self.is_ipv6 else ALL_IPV4)


def parse_address(text: str, default_port: int | None = None) -> Address:
    """Raises ValueError with the cause."""
    bare = text.strip().removeprefix("tcp://")
    host, port = bare, default_port
    if parts := _WITH_PORT.fullmatch(bare):
        host = parts["ipv6"] or parts["host"] or ""
        port = int(parts["port"]) if parts["port"] else default_port
    number = _numeric(host)
    if not number and not _NAME.fullmatch(host):
        raise ValueError(f"{text!r:.80} is not a host name or an IP address")
    if port is None or port > MAX_PORT:
        raise ValueError(f"{text!r:.80} needs a port of at most {MAX_PORT}, as HOST:PORT")
    return Address(str(number) if number else host.lower(), port)


def addresses_of(host: str) -> set[str]:
    """What a name resolves to, if anything. This may block."""
    try:
        return {str(each[4][0]) for each in socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)}
    except (OSError, UnicodeError):
        return set()


def _numeric(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return None if "%" in host else ipaddress.ip_address(host)
    except ValueError:
        return None
