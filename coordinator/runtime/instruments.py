"""What a user has attached to the network of a run: live changes, and a trace."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from coordinator.results.result import LiveChange
from coordinator.runtime.changes import LiveChanges
from coordinator.runtime.trace import TraceWriter
from protocol.membership import LinkOrders
from protocol.observer import FrameEvent


class Instruments(NamedTuple):
    changes: LiveChanges | None = None
    trace: TraceWriter | None = None

    def orders(self, bus_ids: Iterable[int]) -> Iterator[LinkOrders]:
        changes, trace = self
        for bus_id in bus_ids if changes or trace else ():
            traced_ids = trace.traced_ids(bus_id) if trace else ()
            made = changes.by_bus.get(bus_id, ()) if changes else ()
            yield LinkOrders(bus_id, traced_ids, changes is not None, made)

    @property
    def live_changes(self) -> tuple[LiveChange, ...]:
        return self.changes.made if self.changes else ()

    @property
    def replay_settings(self) -> dict[str, Any]:
        """What takes the place of the run's own."""
        return {"fault_plan": self.changes.document} if self.changes and self.changes.made else {}

    @property
    def warnings(self) -> list[str]:
        return [self.trace.warning] if self.trace and self.trace.warning else []

    @property
    def exchange(self) -> list[FrameEvent]:
        return self.trace.exchange if self.trace else []


NO_INSTRUMENTS = Instruments()
