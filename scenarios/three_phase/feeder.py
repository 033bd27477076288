"""A feeder whose buses have phases."""

import hashlib
import math
import operator
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, NoReturn, Self

import numpy as np

from protocol.local import BusData
from protocol.setpoints import Setpoints
from protocol.three_phase import Phases, PvSystem
from scenarios.errors import InputError
from scenarios.feeder import Bus, Feeder
from scenarios.origin import Origin
from scenarios.records import InverterOutput
from scenarios.tree import Vector

if TYPE_CHECKING:
    from scenarios.three_phase.grid import NodeGrid


_SCALED = ("p_load_kw", "q_load_kvar", "p_pv_kw")
_FREE = (*_SCALED, "v_min_pu", "v_max_pu", "q_price_kw_per_kvar", "curtail_price")
_BUILD = operator.attrgetter(*(each.name for each in fields(Bus) if each.name not in _FREE))


@dataclass(frozen=True, repr=False)
class ThreePhaseFeeder(Feeder):
    """`buses` hold the tree, the limits and each bus's totals. The physics is in `phases`."""

    three_phase = True
    default_options = MappingProxyType({"algorithm": "sweep", "model": "distflow"})
    control_noun = "inverter"

    phases: tuple[Phases, ...] = field(default=(), repr=False)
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
            find_steppers=totals.find_steppers,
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
        return tuple(each.bus_id for each in self.settable)

    @cached_property
    def local_data(self) -> tuple[BusData, ...]:
        totals = Feeder(self.buses, steppers=self.steppers).local_data
        return tuple(map(_with_phases, totals, self.phases))

    @property
    def limited_ids(self) -> Sequence[int]:
        """The source has an impedance, so its own bus has limits too."""
        return range(len(self))

    @property
    def has_voltage_dependent_load(self) -> bool:
        """At its rated voltage, that is. Far from it, every load of OpenDSS is an impedance."""
        loads = (each for bus in self.phases for each in (*bus.loads, *bus.fixed) if each.p_kw)
        usual = ([piece for piece in each.law if piece.above < 1.0][-1] for each in loads)
        return any(term.p and term.exponent for piece in usual for term in piece.terms)

    @property
    def as_given(self) -> Setpoints:
        shares = ((x.available_kw - x.device.p_kw, x.device.q_kvar) for x in self.inverters)
        return Setpoints.of([tuple(shares)])

    def bus_totals(self, setpoints: Setpoints) -> tuple[tuple[float, ...], tuple[float, ...]]:
        ids = np.array(self.inverter_bus_ids, dtype=np.intp)
        kw, q_kvar = np.reshape(setpoints.shares, (-1, 2)).T
        sums = [tuple((np.bincount(ids, each, len(self)) + 0.0).tolist()) for each in (q_kvar, kw)]
        return sums[0], sums[1] if setpoints.curtailed_kw else ()

    def inverter_outputs(self, setpoints: Setpoints) -> tuple[InverterOutput, ...]:
        return tuple(
            InverterOutput(name, self.buses[i].name, x.p_pv_kw - kw, q, x.p_pv_kw, x.rating_kva)
            for (name, i, x, _), (kw, q) in zip(self.settable, setpoints.shares, strict=True)
        )

    @cached_property
    def limits_pu(self) -> Vector:
        """The lower and the upper limits, for each monitored voltage."""
        limits = np.array([(bus.v_min_pu, bus.v_max_pu) for bus in self.local_data])
        return limits[self.grid.monitored_bus_ids].T

    @cached_property
    def grid(self) -> "NodeGrid":
        """The form that the three-phase model works on."""
        from scenarios.three_phase.grid import NodeGrid  # it loads scipy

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
        changed = replace(self, buses=new, notes=(*self.notes, *notes), phases=phases)
        if not all(map(operator.is_, phases, self.phases)):
            return replace(changed, origin=None, shapes=None)
        if "grid" in vars(self):
            vars(changed)["grid"] = self.grid  # it is slow to make
        return changed

    @property
    def sha256(self) -> str:
        """A digest of the model's repr as release 0.2.0 wrote it, which lacked two fields."""
        text = repr((self.buses, self.phases)).replace(", no_kvar_kw=0.0, full_kvar_kw=0.0", "")
        text = text.replace("MonitoredVoltage(span=", "Gauge(span=")
        return hashlib.sha256(text.encode()).hexdigest()


def _with_phases(totals: BusData, phases: Phases) -> BusData:
    """A bus's data with its phases and its inverters' totals, at the source's own bus too."""
    return totals._replace(
        rating_kva=math.fsum(each.rating_kva for each in phases.inverters),
        headroom_kvar=math.fsum(each.headroom_kvar for each in phases.inverters),
        p_pv_kw=math.fsum(each.available_kw for each in phases.inverters),
        r_pu_per_kw=phases.r_pu_per_kw,
        phases=phases,
    )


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
