"""The methods of `Feeder` that remain only for programs written against release 0.2.0.

They pass setpoints by bus, as two lists. Everything else passes `Setpoints`, by control. A
`Snapshot` is made with `by_bus`, since such a program may hand its kvar to `by_control`.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from protocol.local import BusData
from protocol.setpoints import Setpoints
from protocol.three_phase import Shares

Values = Sequence[float]
BusValues = tuple[Values, Values | None]


class BusTotals(tuple[float, ...]):
    """The kvar of each three-phase bus, with the kvar and curtailed kW of each inverter."""

    by_inverter: tuple[tuple[float, ...], tuple[float, ...]]


class ReleasedFeeder:
    @property
    def controls(self: Any) -> tuple[BusData, ...]:
        """The data of each of `settable`."""
        return tuple(each.data for each in self.settable)

    def by_bus(self: Any, q_kvar: Values, curtailed_kw: Values | None = None) -> BusValues:
        """The buses' setpoints and curtailed kW, from those of the `controls`."""
        if not self.three_phase:
            return q_kvar, curtailed_kw
        own = tuple(map(float, q_kvar)), tuple(map(float, curtailed_kw or [0.0] * len(q_kvar)))
        q_sums, kw_sums = self.bus_totals(Setpoints(*own))
        totals = BusTotals(q_sums)
        totals.by_inverter = own
        return totals, None if curtailed_kw is None else list(kw_sums)

    def by_control(self: Any, q_kvar: Values, curtailed_kw: Values | None = None) -> BusValues:
        """The reverse of `by_bus`."""
        if not isinstance(idle := self.by_bus([0.0] * len(self.settable))[0], BusTotals):
            return q_kvar, curtailed_kw
        if isinstance(q_kvar, BusTotals):
            return q_kvar.by_inverter
        if any(q_kvar) or any(curtailed_kw or ()):
            raise TypeError("a bus's total does not say what each of its inverters gives")
        return list(idle.by_inverter[0]), list(idle.by_inverter[1])

    def clipped(self: Any, q_kvar: Values, curtailed_kw: Values | None = None) -> BusValues:
        """The nearest setpoints that the inverters can hold, by bus."""
        q_kvar, curtailed_kw = self.by_control(q_kvar, curtailed_kw)
        asked = Setpoints(tuple(q_kvar), tuple(curtailed_kw or [0.0] * len(q_kvar)))
        values: BusValues = self.by_bus(*map(list, self.nearest(asked)))
        return values

    @property
    def idle_kvar(self: Any) -> Any:
        """By bus, with no control."""
        return self.by_bus(list(self.idle.q_kvar))[0]

    @property
    def local_kvar(self: Any) -> Any:
        """By bus, under the local policy."""
        return self.by_bus(list(self.local_policy.q_kvar))[0]

    def gathered(self: Any, shares: Mapping[int, Shares]) -> Any:
        """By bus, from the shares of some buses' inverters. Any other inverter is at zero."""
        counts = [len(bus.control_data) for bus in self.local_data]
        own = (
            shares[bus_id] if len(shares.get(bus_id, ())) == count > 0 else ((0.0, 0.0),) * count
            for bus_id, count in enumerate(counts)
        )
        return self.by_bus(*Setpoints.of(own))

    def outputs(self: Any, totals: Values) -> Any:
        """What each three-phase inverter gives at these totals from `by_bus`."""
        return self.inverter_outputs(Setpoints(*self.by_control(totals)))
