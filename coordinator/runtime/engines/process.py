"""Workers on this machine, which the coordinator starts, restarts and ends."""

import math
import secrets
from collections.abc import Sequence
from dataclasses import dataclass

from agents.algorithms.parcel import pack_algorithm
from agents.runtime.local import LocalStart, local_supervisor
from coordinator.runtime.engines.capacity import make_room
from coordinator.runtime.engines.workers import Slot, WorkerEngine
from protocol.codec import MalformedError, decode_batch
from protocol.control import Report
from protocol.membership import HostSpec, Join
from protocol.transport import sockets

# Start-up fails once no worker has joined for this long.
JOIN_TIMEOUT_S = 60.0


@dataclass(eq=False)
class _LocalSlot(Slot):
    restarts_left: int = 0
    # Times on the listening clock, set while the worker is away.
    restart_at_s: float = math.inf
    give_up_at_s: float = math.inf
    is_awaited: bool = False  # it is down, and may yet be started again


class ProcessEngine(WorkerEngine[_LocalSlot]):
    def __init__(self, specs: Sequence[HostSpec], restarts: int) -> None:
        make_room(specs)
        self._parcel = pack_algorithm(specs[0].agents[0].rules.algorithm)
        slots = [_LocalSlot(spec, restarts_left=restarts) for spec in specs]
        super().__init__(slots, sockets.MAX_CONTROL_MESSAGE_BYTES)
        self._join_deadline_s = self._clock.now_s() + JOIN_TIMEOUT_S
        # Keeps other programs on this machine from claiming a bus's data.
        self._token = secrets.token_hex(16)
        self._address = sockets.bind(self._router, sockets.LOOPBACK_ANY_PORT)
        self._workers = local_supervisor(self._parcel, specs[0].agents[0].needs_numpy)
        for index in range(len(specs)):
            self._launch(index)

    def restart(self, bus_id: int) -> bool:
        slot = self._slot_of[bus_id]
        if slot.planned_down_s is not None:  # its death has yet to be noticed
            slot.planned_down_s = 0.0
            return True
        if slot.identity or not slot.is_awaited:
            return False
        slot.restart_at_s = 0.0
        return True

    def close(self) -> None:
        try:
            self._workers.stop(grace_s=0)
        finally:
            self._context.destroy()

    def _launch(self, index: int) -> None:
        try:
            self._workers.start(index, LocalStart(self._address, self._token, index, self._parcel))
        except OSError as error:
            self._give_up(self._slots[index], f"its process cannot be started: {error.strerror}")

    def _hear(self, identity: bytes) -> None:
        try:
            messages = decode_batch(b"".join(self._router.recv_multipart()))
        except MalformedError:
            return
        for message in messages:
            if isinstance(message, Join):
                self._admit(identity, message)
            elif isinstance(message, Report):
                slot = self._slot_of.get(message.bus_id)
                if slot and slot.identity == identity:
                    self._events.append(message)

    def _admit(self, identity: bytes, join: Join) -> None:
        invited = secrets.compare_digest(join.token.encode(), self._token.encode())
        if not invited or not 0 <= join.slot < len(self._slots):
            return
        slot = self._slots[join.slot]
        slot.identity, slot.address, slot.pid = identity, join.address, join.pid
        slot.give_up_at_s = math.inf
        self._join_deadline_s = self._clock.now_s() + JOIN_TIMEOUT_S
        self._welcome(slot)

    def _tend(self, now_s: float) -> None:
        for event in self._workers.listen(wait_s=0):
            slot = self._slots[event.key]
            if event.exit_code is None:
                slot.restarts_left = 0
                self._give_up(slot, event.message)
            else:
                self._on_death(slot, now_s)
        for index, slot in enumerate(self._slots):
            if now_s >= slot.give_up_at_s:
                timeout_s = slot.spec.peer_timeout_s
                self._give_up(slot, f"it crashed and was not back in {timeout_s:g} s")
            elif now_s >= slot.restart_at_s:
                slot.restart_at_s, slot.is_awaited = math.inf, False
                self._launch(index)
            elif self._origin_s is None and not slot.identity and now_s >= self._join_deadline_s:
                self._give_up(slot, f"its process did not start in {JOIN_TIMEOUT_S:g} s")

    def _on_death(self, slot: _LocalSlot, now_s: float) -> None:
        slot.identity = None
        down_s, slot.planned_down_s = slot.planned_down_s, None
        if down_s is None:
            if not slot.restarts_left:
                self._give_up(slot, "its process died, and --restarts allows no more")
                return
            slot.restarts_left -= 1
        slot.restart_at_s, slot.is_awaited = now_s + (down_s or 0.0), True
        slot.give_up_at_s = math.inf if slot.spec.is_online else now_s + slot.spec.peer_timeout_s

    def _give_up(self, slot: _LocalSlot, cause: str) -> None:
        slot.restart_at_s = slot.give_up_at_s = math.inf
        slot.is_awaited = False
        self._lose(slot, cause)
