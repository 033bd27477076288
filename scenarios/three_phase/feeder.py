"""A feeder whose buses have phases."""

import hashlib
import math
import operator
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, NoReturn, Self

import numpy as np

from protocol.local import BusData
from protocol.three_phase import Phases, PvSystem, Shares
from scenarios.errors import InputError
from scenarios.feeder import Bus, BusValues, Feeder, Values
from scenarios.three_phase.origin import Origin
from scenarios.three_phase.records import InverterOutput
from scenarios.tree import Vector

if TYPE_CHECKING:
    from scenarios.three_phase.grid import NodeGrid


_SCALED = ("p_load_kw", "q_load_kvar", "p_pv_kw")
_FREE = (*_SCALED, "v_min_pu", "v_max_pu", "q_price_kw_per_kvar", "curtail_price")
_BUILD = operator.attrgetter(*(each.name for each in fields(Bus) if each.name not in _FREE))


class BusTotals(tuple[float, ...]):
    """Each bus's kvar, as on any feeder, along with what the totals were made from."""

    by_inverter: tuple[tuple[float, ...], tuple[float, ...]]  # kvar, and curtailed kW


@dataclass(frozen=True)
class ThreePhaseFeeder(Feeder):
    """`buses` hold the tree, the limits and each bus's totals. The physics is in `phases`."""

    three_phase = True

    phases: tuple[Phases, ...] = field(default=(), repr=False)
    origin: Origin | None = field(default=None, compare=False, repr=False)
    # Its one phase stands for three. Devices and setpoints are that phase's, the loss is of all.
    positive_sequence: bool = False

    @classmethod
    def restored(
        cls,
        totals: Feeder,
        phases: tuple[Phases, ...],
        origin: Origin | None,
        positive: bool = False,
    ) -> Self:
        """From stored parts, perhaps on a host that does not have the script."""
        notes = totals.notes
        if origin and not os.path.isfile(origin.path):  # noqa: PTH113, as this one never raises
            origin, notes = None, (*notes, "The script is not here, so OpenDSS confirms nothing.")
        return cls(
            totals.buses,
            totals.name,
            notes,
            unsupplied=totals.unsupplied,
            phases=phases,
            origin=origin,
            positive_sequence=positive,
        )

    @property
    def copies(self) -> int:
        """How many times the modelled circuit counts in the loss."""
        return 3 if self.positive_sequence else 1

    @cached_property
    def inverters(self) -> tuple[PvSystem, ...]:
        return tuple(inverter for bus in self.phases for inverter in bus.inverters)

    @cached_property
    def inverter_bus_ids(self) -> tuple[int, ...]:
        return tuple(bus_id for bus_id, bus in enumerate(self.phases) for _ in bus.inverters)

    @cached_property
    def local_data(self) -> tuple[BusData, ...]:
        totals = Feeder(self.buses).local_data
        return tuple(map(_with_phases, totals, self.phases))

    @cached_property
    def controls(self) -> tuple[BusData, ...]:
        return tuple(each for bus in self.local_data for each in bus.inverter_data)

    def by_bus(self, q_kvar: Values, curtailed_kw: Values | None = None) -> BusValues:
        own = tuple(map(float, q_kvar)), tuple(map(float, curtailed_kw or [0.0] * len(q_kvar)))
        ids = np.array(self.inverter_bus_ids, dtype=np.intp)
        q_sums, kw_sums = ((np.bincount(ids, each, len(self)) + 0.0).tolist() for each in own)
        totals = BusTotals(q_sums)
        totals.by_inverter = own
        return totals, None if curtailed_kw is None else kw_sums

    def by_control(
        self, q_kvar: Values, curtailed_kw: Values | None = None
    ) -> tuple[Values, Values]:
        if isinstance(q_kvar, BusTotals):
            return q_kvar.by_inverter
        if any(q_kvar) or any(curtailed_kw or ()):
            raise TypeError("a bus's total does not say what each of its inverters gives")
        return [0.0] * len(self.inverters), [0.0] * len(self.inverters)

    def gathered(self, shares: Mapping[int, Shares]) -> BusValues:
        """By bus, from the agents' reports. An inverter that has none is idle."""
        pairs = [
            pair
            for bus_id, bus in enumerate(self.phases)
            for pair in _fitting(shares.get(bus_id, ()), len(bus.inverters))
        ]
        return self.by_bus([q for _, q in pairs], [kw for kw, _ in pairs])

    def outputs(self, totals: Values) -> tuple[InverterOutput, ...]:
        rows = zip(self.inverters, self.inverter_bus_ids, *self.by_control(totals), strict=True)
        return tuple(
            InverterOutput(
                x.device.name,
                self.buses[i].name,
                x.available_kw - kw,
                q,
                x.available_kw,
                x.rating_kva,
            )
            for x, i, q, kw in rows
        )

    @cached_property
    def limits_pu(self) -> Vector:
        """The lower and the upper limits, for each of the grid's gauges."""
        limits = np.array([(bus.v_min_pu, bus.v_max_pu) for bus in self.local_data])
        return limits[self.grid.gauge_bus_ids].T

    @cached_property
    def grid(self) -> "NodeGrid":
        """Only this loads scipy."""
        from scenarios.three_phase.grid import NodeGrid

        return NodeGrid(self.phases, self.parent_ids)

    @property
    def arrays(self) -> NoReturn:
        raise InputError(f"{self.name}: this works on balanced feeders only, not on three phases")

    def with_buses(self, buses: Iterable[Bus], notes: Sequence[str] = ()) -> Self:
        """Limits and prices may change. New totals of load or PV scale a bus's own devices."""
        new = tuple(buses)
        if len(new) != len(self) or any(map(_differ_in_build, new, self.buses)):
            raise InputError(
                f"{self.name}: only the limits, prices, load and PV of a three-phase feeder's "
                "buses can be changed; change the rest in the script"
            )
        phases = tuple(map(_scaled, self.phases, self.buses, new))
        origin = self.origin if all(map(operator.is_, phases, self.phases)) else None
        return replace(self, buses=new, notes=(*self.notes, *notes), phases=phases, origin=origin)

    @property
    def sha256(self) -> str:
        """A digest of the model's repr, less the fields that release 0.2.0 lacked, if unset."""
        text = repr((self.buses, self.phases)).replace(", no_kvar_kw=0.0, full_kvar_kw=0.0", "")
        return hashlib.sha256(text.encode()).hexdigest()


def _with_phases(totals: BusData, phases: Phases) -> BusData:
    """The source's own bus may have inverters too."""
    return totals._replace(
        rating_kva=math.fsum(each.rating_kva for each in phases.inverters),
        headroom_kvar=math.fsum(each.headroom_kvar for each in phases.inverters),
        p_pv_kw=math.fsum(each.available_kw for each in phases.inverters),
        r_pu_per_kw=phases.r_pu_per_kw,
        phases=phases,
    )


def _fitting(shares: Shares, count: int) -> Shares:
    return shares if len(shares) == count else ((0.0, 0.0),) * count


def _differ_in_build(one: Bus, other: Bus) -> bool:
    return bool(_BUILD(one) != _BUILD(other))


def _scaled(phases: Phases, old: Bus, new: Bus) -> Phases:
    pairs = [(getattr(new, name), getattr(old, name)) for name in _SCALED]
    if all(after == before for after, before in pairs):
        return phases
    if any(after and not before for after, before in pairs):
        raise InputError(f"bus {old.name!r}: has no such load or PV to scale; add it in the script")
    p, q, pv = (after / before if before else 1.0 for after, before in pairs)
    loads = (x._replace(p_kw=p * x.p_kw, q_kvar=q * x.q_kvar) for x in phases.loads)
    inverters = (
        each._replace(available_kw=kw, device=each.device._replace(p_kw=kw, q_kvar=0.0))
        for each in phases.inverters
        for kw in [min(pv * each.available_kw, each.rating_kva)]
    )
    return phases._replace(loads=tuple(loads), inverters=tuple(inverters))
