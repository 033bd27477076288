"""Hosts as network namespaces on a private bridge, with faults made by the kernel."""

import json
import os
import shutil
import subprocess
import time
from contextlib import ExitStack

import pytest

from protocol.transport.secure import TCP_PATIENCE_MS
from tests.coordinator.deploy.harness import cannot_run, setpoints_of
from tests.support import wait_until

pytestmark = pytest.mark.slow

HUB, *HOSTS = (f"10.74.0.{number}" for number in (1, 2, 3, 4))
LOSS = 'iifname "wire" ip protocol tcp numgen inc mod 11 == 0 counter drop'
PARTITION = 'iifname "wire" ip protocol tcp counter drop'
SOLVE_S = 5
# Longer than the solve, and long enough for TCP to give up its connections.
PARTITION_S = SOLVE_S + TCP_PATIENCE_MS / 1000


def run(*words):
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True, timeout=60).stdout


class Namespace:
    def __init__(self, label, cleanup):
        self.name = f"varmesh-{os.getpid()}-{label}"
        self.prefix = ("ip", "netns", "exec", self.name)
        run("ip", "netns", "add", self.name)
        cleanup.callback(run, "ip", "netns", "delete", self.name)

    def ip(self, command):
        run("ip", "-n", self.name, *command.split())

    def drop(self, rule):
        chain = f"chain arriving {{ type filter hook input priority 0; {rule}; }}"
        run(*self.prefix, "nft", f"flush ruleset; table ip faults {{ {chain}; }}")

    def dropped_packets(self):
        listing = json.loads(run(*self.prefix, "nft", "--json", "list", "ruleset"))["nftables"]
        (rule,) = (item["rule"] for item in listing if "rule" in item)
        return next(part["counter"]["packets"] for part in rule["expr"] if "counter" in part)


@pytest.fixture
def network():
    """Each address's namespace. None of them has a route to anywhere else."""
    if os.geteuid() != 0:
        pytest.skip("network namespaces need root")
    if not (shutil.which("ip") and shutil.which("nft")):
        cannot_run("iproute2 and nftables are needed")
    with ExitStack() as cleanup:
        try:
            switch = Namespace("switch", cleanup)
        except subprocess.CalledProcessError:
            cannot_run("this machine does not allow network namespaces")
        switch.ip("link add name lan up type bridge")
        namespaces = {address: Namespace(address, cleanup) for address in (HUB, *HOSTS)}
        for number, (address, host) in enumerate(namespaces.items()):
            switch.ip(f"link add port{number} type veth peer name wire netns {host.name}")
            switch.ip(f"link set port{number} master lan up")
            host.ip(f"address add {address}/24 dev wire")
            host.ip("link set wire up")
            host.ip("link set lo up")
        yield namespaces


@pytest.mark.timeout(240)
def test_three_hosts_verify_through_packet_loss_and_a_healed_partition(network, site):
    places = ("--host", ",".join(HOSTS), "--coordinator", HUB)
    folder = site.split(*places, "--faults", site.slowness(SOLVE_S), "--peer-timeout", 90)
    for namespace in network.values():
        namespace.drop(LOSS)
    agents = [site.start("agent", folder / host, prefix=network[host].prefix) for host in HOSTS]
    out = site.folder / "out"
    coordinator = site.start("coordinator", folder, "--out", out, prefix=network[HUB].prefix)
    wait_until(lambda: "round " in coordinator.err)

    cut_off = network[HOSTS[1]]
    cut_off.drop(PARTITION)
    time.sleep(PARTITION_S)
    assert cut_off.dropped_packets() and not coordinator.out
    cut_off.drop(LOSS)

    assert [each.wait(150) for each in (coordinator, *agents)] == [0] * 4
    result = json.loads((out / "result.json").read_text())
    assert result["verified"] and result["faults"]["restarts"] == 0
    assert setpoints_of(result) == site.expected().setpoints_kvar
    assert all(namespace.dropped_packets() for namespace in network.values())
