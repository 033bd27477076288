"""What can be set, and to what: `Shares` for the controls of one bus, `Setpoints` for a feeder's.

A balanced bus is one control, whether or not it has an inverter. On three phases each inverter is.
"""

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

from protocol.local import BusData
from protocol.sums import total
from protocol.three_phase import Shares


class Control(NamedTuple):
    """A device that takes a setpoint."""

    name: str
    bus_id: int
    data: BusData  # its range, as that of a bus with this device alone
    kind: Literal["inverter"] = "inverter"


class Setpoints(NamedTuple):
    """A value for each control of a feeder, in the order of `Feeder.settable`."""

    q_kvar: tuple[float, ...]
    curtailed_kw: tuple[float, ...] = ()  # empty for a controller that cannot curtail

    @classmethod
    def of(cls, by_bus: Iterable[Shares], curtails: bool = True) -> "Setpoints":
        pairs = [pair for shares in by_bus for pair in shares]
        curtailed_kw = tuple(kw for kw, _ in pairs) if curtails else ()
        return cls(tuple(q_kvar for _, q_kvar in pairs), curtailed_kw)

    @property
    def shares(self) -> Shares:
        """Each control's curtailed kW and kvar."""
        return tuple(zip(self.curtailed_kw or [0.0] * len(self.q_kvar), self.q_kvar, strict=True))


def nearest(controls: Sequence[BusData], shares: Shares = ()) -> Shares:
    """The nearest that a bus's `control_data` can hold. Without one for each, they are idle."""
    if len(shares) != len(controls):
        shares = ((0.0, 0.0),) * len(controls)
    return tuple(map(BusData.clip_share, controls, shares))


def local_policy(bus: BusData) -> Shares:
    """Each control covers the reactive load beside it, as far as it can."""
    return tuple((0.0, each.clip(each.q_load_kvar)) for each in bus.control_data)


def shared_out(
    controls: Sequence[BusData], curtailed_kw: float, q_kvar: float, start: Shares = ()
) -> Shares:
    """A bus's totals, divided among its controls. Each moves from `start` by the room it has."""
    if len(controls) < 2:
        return ((curtailed_kw, q_kvar),) * len(controls)
    start_kw, start_kvar = zip(
        *(start if len(start) == len(controls) else nearest(controls)), strict=True
    )
    each_kw = spread(curtailed_kw, start_kw, [(0.0, each.p_pv_kw) for each in controls])
    ranges = [each.q_range_kvar for each in map(BusData.curtailed_by, controls, each_kw)]
    return tuple(zip(each_kw, spread(q_kvar, start_kvar, ranges), strict=True))


def spread(
    amount: float, start: Sequence[float], ranges: Sequence[tuple[float, float]]
) -> list[float]:
    """Values that add up to `amount`. Each moves from its start by the room that it has."""
    rest = amount - total(start)
    rooms = [abs(ends[rest > 0.0] - x) for x, ends in zip(start, ranges, strict=True)]
    rooms = rooms if any(rooms) else [1.0] * len(rooms)
    return [x + rest * room / total(rooms) for x, room in zip(start, rooms, strict=True)]
