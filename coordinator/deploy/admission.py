"""The two ways in which a remote worker comes by its bus: by its own key, or by claiming one."""

import secrets
from collections.abc import Sequence

from coordinator.deploy.files import Member
from coordinator.deploy.machine import neighbour_table_advice
from coordinator.deploy.outlast import outlast
from coordinator.runtime.engines.remote import (
    SUCCESSION_S,
    Caller,
    ListenOptions,
    RemoteEngine,
    RemoteSlot,
    buses_of,
)
from coordinator.runtime.interrupts import deferred_interrupts
from protocol.codec import Message
from protocol.membership import Heartbeat, HostSpec, Refused
from protocol.transport.addresses import Address, parse_address

MAX_HOSTS_NAMED = 6


class SplitEngine(RemoteEngine):
    """Each agent has its data, its key and its neighbours' addresses from its own file."""

    def __init__(
        self, specs: Sequence[HostSpec], options: ListenOptions, members: Sequence[Member]
    ) -> None:
        super().__init__(specs, options)
        for slot, member in zip(self._slots, members, strict=True):
            slot.address, slot.key = member.address, member.key
            self._by_key[member.key] = slot

    def _admits(self, key: str) -> bool:
        return key in self._by_key

    def _place(self, caller: Caller, beat: Heartbeat, now_s: float) -> RemoteSlot | None:
        slot = self._by_key[caller.key]
        if slot.identity is None or now_s - slot.heard_at_s >= SUCCESSION_S:
            return slot
        if slot.claimant == beat.life and slot.heard_at_s > slot.claimant_since_s:
            self._warn(f"Ignoring a second agent for {buses_of([slot])}, at {caller.host}.")
        elif slot.claimant != beat.life:
            slot.claimant, slot.claimant_since_s = beat.life, now_s
        return None

    def _briefing(self, slot: RemoteSlot) -> list[Message]:
        return []

    def _announce(self, slot: RemoteSlot) -> None:
        """A restarted agent has the same address and key as before."""

    def _describe(self, missing: Sequence[RemoteSlot]) -> str:
        by_host: dict[str, list[RemoteSlot]] = {}
        for slot in missing:
            by_host.setdefault(parse_address(slot.address).host, []).append(slot)
        listed = [f"{buses_of(slots)} on {host}" for host, slots in by_host.items()]
        unnamed = len(listed) - MAX_HOSTS_NAMED
        return "; ".join(listed[:MAX_HOSTS_NAMED] + [f"{unnamed:,} more hosts"] * (unnamed > 0))

    def _explain(self, missing: Sequence[RemoteSlot]) -> str:
        wait_s = self._options.wait_s
        return f"no agent joined for {wait_s:g} s (--wait). Missing: {self._describe(missing)}"


class ReplicaEngine(RemoteEngine):
    """Identical containers each claim some buses, and are then sent their data and no other."""

    def __init__(
        self,
        specs: Sequence[HostSpec],
        options: ListenOptions,
        token: str,
        fleet: str | None = None,
    ) -> None:
        """`fleet` is a network name that the coordinator shares with all its replicas."""
        super().__init__(specs, options)
        self._token, self._fleet = token, fleet

    def pid(self, bus_id: int) -> int | None:
        """Every container calls its process 1, which tells nothing."""
        pid = super().pid(bus_id)
        return None if pid == 1 else pid

    def _admits(self, key: str) -> bool:
        """Replicas make their own keys, so it is the token that admits them."""
        return True

    def _place(self, caller: Caller, beat: Heartbeat, now_s: float) -> RemoteSlot | Refused | None:
        if not secrets.compare_digest(beat.token.encode(), self._token.encode()):
            self._warn(f"Refused a replica at {caller.host}, whose invitation is not this run's.")
            return Refused("the invitation is not this run's")
        if beat.started or (caller.key in self._by_key and self._by_key[caller.key].identity):
            return Refused("its bus has gone to another replica")
        own = next((slot for slot in self._slots if slot.name == beat.name), None)
        if own:
            return own if now_s - own.heard_at_s >= SUCCESSION_S else None
        return next((slot for slot in self._slots if self._vacant(slot, now_s)), None)

    def _vacant(self, slot: RemoteSlot, now_s: float) -> bool:
        if self._origin_s is None:
            return slot.identity is None
        # Its own container has the first half of the time in which it can come back.
        return now_s - slot.heard_at_s >= slot.patience_s / 2

    def _assign(self, slot: RemoteSlot, caller: Caller, beat: Heartbeat, now_s: float) -> None:
        try:
            inbox = parse_address(beat.address)
        except ValueError:
            return
        slot.address = str(Address(caller.host, inbox.port) if inbox.is_wildcard else inbox)
        super()._assign(slot, caller, beat, now_s)

    def _dismiss(self) -> None:
        super()._dismiss()
        if self._fleet:
            with deferred_interrupts() as interrupted:  # which also knows of an earlier signal
                outlast(self._fleet, interrupted, self._linger)

    def _describe(self, missing: Sequence[RemoteSlot]) -> str:
        return buses_of(missing)

    def _explain(self, missing: Sequence[RemoteSlot]) -> str:
        specs = [slot.spec for slot in self._slots]
        cause = too_few_replicas(len(specs) - len(missing), specs)
        cause += ", or raise VARMESH_WAIT if they are only slow to start"
        advice = neighbour_table_advice(specs)
        return f"{cause}. If that many are running: {advice}" if advice else cause


def too_few_replicas(replicas: int, specs: Sequence[HostSpec]) -> str:
    buses = sum(len(spec.agents) for spec in specs)
    return f"too few replicas, {replicas:,} for {buses:,} buses; set VARMESH_AGENTS={len(specs)}"
