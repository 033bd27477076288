import pytest

import varmesh
from coordinator.deploy.hosts import hosts_from_flags, place_buses, read_hosts
from protocol.transport.addresses import Address, parse_address
from scenarios.errors import InputError
from tests.coordinator.deploy.harness import BUSES

COORDINATOR = Address("hub.example", 7400)


def places(site, rows, coordinator=COORDINATOR):
    if isinstance(rows, str):
        (site.folder / "hosts.csv").write_text(rows)
        rows = read_hosts(site.folder / "hosts.csv")
    found = place_buses(varmesh.load(site.feeder), rows, coordinator)
    return {bus: tuple(map(str, place)) for bus, place in zip(BUSES, found, strict=True)}


@pytest.mark.parametrize(
    ("text", "address"),
    [
        (" Pi-1.Example ", "pi-1.example:9"),
        ("tcp://192.0.2.7:80", "192.0.2.7:80"),
        ("2001:DB8:0::1", "[2001:db8::1]:9"),
        ("[::1]:80", "[::1]:80"),
    ],
)
def test_addresses_as_people_write_them(text, address):
    assert str(parse_address(text, 9)) == address


@pytest.mark.parametrize(
    "text", ["", "..", "a/b", "-a", "a b", "10.0.0.256", "a:70000", "a:b", "*"]
)
def test_what_is_no_address(text):
    with pytest.raises(ValueError):
        parse_address(text, 9)


def test_hosts_share_the_feeder_in_connected_runs(site):
    assert places(site, hosts_from_flags(["one.example, two.example:9000"])) == {
        "sub": ("one.example:7401", "0.0.0.0:7401"),
        "a": ("one.example:7402", "0.0.0.0:7402"),
        "d": ("two.example:9000", "0.0.0.0:9000"),
        "b": ("two.example:9001", "0.0.0.0:9001"),
        "c": ("two.example:9002", "0.0.0.0:9002"),
    }


def test_a_table_pins_buses_and_binds_apart_from_what_it_advertises(site):
    table = """Host;Port;Bind;Bind port;Bus
one.example;;;;
one.example;7402;;;c
gate.example;443;192.0.2.7;7000;d
2001:db8::1;;;;b
"""
    assert places(site, table) == {
        "sub": ("one.example:7401", "0.0.0.0:7401"),
        "a": ("one.example:7403", "0.0.0.0:7403"),
        "b": ("[2001:db8::1]:7401", "[::]:7401"),
        "c": ("one.example:7402", "0.0.0.0:7402"),
        "d": ("gate.example:443", "192.0.2.7:7000"),
    }


def test_loopback_hosts_listen_on_loopback_alone(site):
    found = places(site, hosts_from_flags(["127.0.0.1"]), Address("127.0.0.1", 7400))
    assert all(address == bind for address, bind in found.values())


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("host,prot\nh,1\n", "unknown column 'prot'; did you mean port"),
        ("host,port\nh,1.5\n", "row 2: port must be a whole number"),
        ("host,port\nh:2,1\n", "row 2: .* different ports"),
        ("host,port\nh,65534\n", "row 2: 5 buses run past port 65535"),
        ("host,port\nh,9000\nh,9001\n", "row 3: h:9001 is taken"),
        ("host,port\nhub.example,7400\n", "row 2: hub.example:7400 is taken"),
        ("host,bus\nh,\n../x,a\n", "row 3: '../x' is not a host name"),
        ("host,bus\nh,subb\n", "row 2: the feeder has no bus 'subb'; did you mean sub"),
        ("host,bus\nh,a\ni,a\n", "row 3: bus 'a' already has a host"),
        ("host,bus\nh,a\n", "no host for the buses 'sub', 'd', 'b', 'c'"),
        ("host\nTotal\n", "it names no host"),
        ("host\n0.0.0.0\n", "only a bind address"),
        ("host\nlocalhost\n", "other hosts cannot reach localhost"),
    ],
)
def test_a_bad_table_is_named_with_row_and_cause(site, table, cause):
    with pytest.raises(InputError, match=cause):
        places(site, table)


@pytest.mark.parametrize(
    "row",
    ["Total,,", "TOTAL:,18000,", "Summe,,2", "Grand total,,", "Total hosts,2,", "Σ,,", ",,Gesamt"],
)
def test_a_row_of_totals_is_no_host(site, row):
    path, notes = site.folder / "hosts.csv", []
    path.write_text(f"host,port,bus\none,9000,\ntwo,9000,\n{row}\n")
    assert [each.address.host for each in read_hosts(path, notes.append)] == ["one", "two"]
    assert len(notes) == 1 and "row 4" in notes[0]


def test_a_host_may_be_called_total_if_its_port_follows(site):
    path = site.folder / "hosts.csv"
    path.write_text("host,bus\ntotal:9000,\ntotal.example,\nsummer,total\n")
    assert [each.address.host for each in read_hosts(path)] == ["total", "total.example", "summer"]
