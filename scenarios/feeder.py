"""The feeder model: radial trees of buses, each fed by one line from its parent."""

import hashlib
import html
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from protocol.local import NO_PARENT, BusData, RatedEnd
from protocol.setpoints import Control, Setpoints, local_policy, nearest
from protocol.steppers import Stepper
from protocol.sums import total
from scenarios.errors import counted
from scenarios.mesh import Mesh
from scenarios.origin import Origin
from scenarios.reading import ReadOptions
from scenarios.released import ReleasedFeeder
from scenarios.shapes import Shapes

if TYPE_CHECKING:
    from scenarios.records import InverterOutput
    from scenarios.tree import FeederArrays


DEFAULT_V_MIN_PU = 0.95
DEFAULT_V_MAX_PU = 1.05
TABLE_UNITS = "powers are in kW and kvar, impedances in ohms and v_nom_kv in kV"


Steppers = tuple[tuple[int, Stepper], ...]


class _NotGiven(float):
    """A default that counts as its number, and can yet be told from the same number given."""


@dataclass(frozen=True, slots=True)
class Bus:
    """One row of the feeder table. The fields are its columns, with `name` for `bus`.

    The line from the parent is an ideal transformer, which divides the parent's per-unit voltage
    by `tap`, and then `r_ohm` + j`x_ohm` at this bus's nominal voltage. Shunts are given as what
    they draw at 1 pu, so a capacitor has a negative `q_shunt_kvar`. `p_no_load_kw` is a shunt that
    counts as loss, such as a transformer's iron.
    """

    name: str
    parent: str | None = None
    r_ohm: float = 0.0
    x_ohm: float = 0.0
    p_load_kw: float = 0.0
    q_load_kvar: float = 0.0
    p_pv_kw: float = 0.0
    s_inverter_kva: float = 0.0
    v_nom_kv: float | None = None  # None: the parent's
    v_set_pu: float | None = None  # substations only; None: 1
    v_min_pu: float | None = None  # None: the run's limit
    v_max_pu: float | None = None
    tap: float = 1.0
    p_shunt_kw: float = 0.0
    q_shunt_kvar: float = 0.0
    p_no_load_kw: float = 0.0
    v_weight_kw: float = 0.0
    q_price_kw_per_kvar: float = _NotGiven(0.0)
    q_set_kvar: float = 0.0  # the inverter's setpoint as given, which `flow` uses
    q_min_kvar: float | None = None  # None: as far as the rating allows
    q_max_kvar: float | None = None
    s_max_kva: float | None = None  # the line's rating at nominal voltage, so a limit on current
    curtail_price: float | None = None  # None: the run's price
    rated_ends: tuple[RatedEnd, ...] = ()  # where the current at an end is not the series current
    p_pv_fixed_kw: float = 0.0  # generation that follows a profile's pv, but takes no orders
    p_z_load_kw: float = 0.0  # load of constant impedance: a shunt that follows a profile's load
    q_z_load_kvar: float = 0.0
    # A tap changer, each of whose steps raises the voltage by this share, after `tap`.
    tap_step: float = 0.0
    tap_position: float = 0.0
    tap_lowest: float = -16.0
    tap_highest: float = 16.0
    # A switched bank beside the shunt, each of whose steps gives this much at 1 pu.
    capacitor_kvar: float = 0.0
    capacitor_position: float = 0.0
    capacitor_steps: float = 1.0

    @property
    def has_load(self) -> bool:
        return bool(self.p_load_kw or self.q_load_kvar or self.p_z_load_kw or self.q_z_load_kvar)

    @property
    def has_q_price(self) -> bool:
        """Whether it was given a price, which may be 0. Otherwise the run's price applies."""
        return not isinstance(self.q_price_kw_per_kvar, _NotGiven)

    @property
    def has_pv(self) -> bool:
        return bool(self.p_pv_kw or self.p_pv_fixed_kw)


# The fields of release 0.1.0. Its results hold a digest, which later fields must not change.
FIRST_FIELDS = tuple(each.name for each in fields(Bus)[:19])


@dataclass(frozen=True, repr=False)
class Feeder(ReleasedFeeder):
    """One or more radial trees. Every per-bus sequence in varmesh is in the order of `buses`."""

    buses: tuple[Bus, ...]
    name: str = field(default="feeder", compare=False)
    # What a reader assumed or left out, for the summary.
    notes: tuple[str, ...] = field(default=(), compare=False)
    # The options that it was loaded with, which writing setpoints back has to repeat.
    placement: ReadOptions | None = field(default=None, compare=False)
    # Reads its grid anew, for the options that need what a grid holds and a feeder does not.
    reread: "Callable[[ReadOptions], Feeder] | None" = field(default=None, compare=False)
    # What to check if the voltage collapses.
    units: str = field(default=TABLE_UNITS, compare=False)
    # Every file that a script reads, itself included, so that no output replaces one.
    files: tuple[Path, ...] = field(default=(), compare=False, kw_only=True)
    # The source's loads that no supply reaches. With any, no result says that the limits held.
    unsupplied: tuple[str, ...] = field(default=(), compare=False, kw_only=True)
    # How to make the same circuit in OpenDSS, for a feeder that is as its script has it.
    origin: Origin | None = field(default=None, compare=False, kw_only=True)
    # The pandapower net, if that has time series or controllers.
    net: Any = field(default=None, compare=False, kw_only=True)
    # The source's own course over time, if it has one that this feeder is not a moment of.
    shapes: Shapes | None = field(default=None, compare=False, kw_only=True)
    # Where the source draws its buses, by name.
    coordinates: Mapping[str, tuple[float, float]] = field(
        default_factory=dict, compare=False, kw_only=True
    )

    # The taps and capacitors that the agents set, each with its bus's id, and how to find all.
    steppers: Steppers = field(default=(), kw_only=True)
    find_steppers: Callable[[], Steppers] | None = field(default=None, compare=False, kw_only=True)

    # The buses that get no agent: see `scenarios.merging`.
    merged_ids: frozenset[int] = field(default=frozenset(), compare=False, kw_only=True)

    three_phase: ClassVar[bool] = False
    default_options: ClassVar[Mapping[str, str]] = {}  # where a run's usual ones cannot serve
    control_noun: ClassVar[str] = "bus"  # what a control is named after

    def __len__(self) -> int:
        return len(self.buses)

    def __repr__(self) -> str:
        lines = [f"{label}: {text}" for label, text in self._summary()]
        return "\n  ".join([f"Feeder {self.name!r}", *lines])

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th>{label}</th><td style="text-align:left">{html.escape(text)}</td></tr>'
            for label, text in self._summary(all_notes=True)
        )
        return f"<table><caption>Feeder {html.escape(self.name)}</caption>{rows}</table>"

    def _summary(self, all_notes: bool = False) -> list[tuple[str, str]]:
        """A few labelled lines. A feeder that is not valid has them too, to show what is wrong."""

        def summed(*names: str) -> str:
            values = (getattr(bus, name) for bus in self.buses for name in names)
            return f"{total(float(value) for value in values if isinstance(value, Real)):,.1f}"

        levels = {bus.v_nom_kv for bus in self.buses if isinstance(bus.v_nom_kv, Real)}
        kv = ", ".join(f"{level:g}" for level in sorted(filter(None, levels), reverse=True)[:5])
        substations = counted(sum(bus.parent is None for bus in self.buses), "substation")
        inverters = counted(sum(bool(bus.s_inverter_kva) for bus in self.buses), "inverter")
        load_kw, load_kvar = (
            summed("p_load_kw", "p_z_load_kw"),
            summed("q_load_kvar", "q_z_load_kvar"),
        )
        pv_kw = summed("p_pv_kw", "p_pv_fixed_kw")
        rows = [
            ("grid", f"{counted(len(self), 'bus')} at {kv or '?'} kV, {substations}"),
            ("load", f"{load_kw} kW, {load_kvar} kvar"),
            ("PV", f"{pv_kw} kW; {inverters} of {summed('s_inverter_kva')} kVA in all"),
        ]
        if all_notes or not self.notes:
            return rows + [("note", note) for note in self.notes]
        return [*rows, ("notes", f"{len(self.notes)}, in .notes")]

    @property
    def reading(self) -> ReadOptions:
        return self.placement or ReadOptions()

    @cached_property
    def ids(self) -> dict[str, int]:
        return {bus.name: bus_id for bus_id, bus in enumerate(self.buses)}

    @cached_property
    def parent_ids(self) -> tuple[int, ...]:
        return tuple(NO_PARENT if b.parent is None else self.ids[b.parent] for b in self.buses)

    @cached_property
    def child_ids(self) -> tuple[tuple[int, ...], ...]:
        children: list[list[int]] = [[] for _ in self.buses]
        for bus_id, parent_id in enumerate(self.parent_ids):
            if parent_id != NO_PARENT:
                children[parent_id].append(bus_id)
        return tuple(map(tuple, children))

    @cached_property
    def substation_ids(self) -> tuple[int, ...]:
        return tuple(i for i, parent_id in enumerate(self.parent_ids) if parent_id == NO_PARENT)

    @cached_property
    def downward_ids(self) -> tuple[int, ...]:
        """Every bus, each after its parent."""
        order = list(self.substation_ids)
        for bus_id in order:
            order.extend(self.child_ids[bus_id])
        return tuple(order)

    @cached_property
    def mesh(self) -> Mesh:
        return Mesh(self.parent_ids, self.child_ids, self.merged_ids)

    @property
    def has_voltage_dependent_load(self) -> bool:
        return any(bus.p_shunt_kw for bus in self.local_data)

    @property
    def line_count(self) -> int:
        return len(self.buses) - len(self.substation_ids)

    @cached_property
    def local_data(self) -> tuple[BusData, ...]:
        """Each bus in the units of the equations, as its agent holds it."""
        data: dict[int, BusData] = {}
        for bus_id in self.downward_ids:
            bus = self.buses[bus_id]
            data[bus_id] = _local_data(bus, bus.v_nom_kv or data[self.parent_ids[bus_id]].v_nom_kv)
        for bus_id, each in self.steppers:
            data[bus_id] = data[bus_id]._replace(steppers=(*data[bus_id].steppers, each))
        return tuple(data[bus_id] for bus_id in range(len(self)))

    @property
    def positions(self) -> dict[str, int]:
        """Of `steppers`, as tap:NAME and capacitor:NAME."""
        return {key: each.position for _, each in self.steppers for key in each.keys}

    @property
    def limited_ids(self) -> Sequence[int]:
        """The buses that have limits. No inverter can move a substation's voltage."""
        return [i for i, parent_id in enumerate(self.parent_ids) if parent_id != NO_PARENT]

    @cached_property
    def settable(self) -> tuple[Control, ...]:
        """Every control, in the order of the buses."""
        buses = enumerate(self.local_data)
        return tuple(Control(x.name, bus_id, x) for bus_id, bus in buses for x in bus.control_data)

    @property
    def idle(self) -> Setpoints:
        """No control: each inverter as near to zero kvar as it can be."""
        return Setpoints.of((nearest(bus.control_data) for bus in self.local_data), curtails=False)

    @property
    def local_policy(self) -> Setpoints:
        return Setpoints.of(map(local_policy, self.local_data), curtails=False)

    @property
    def as_given(self) -> Setpoints:
        """The setpoints that the source has."""
        return Setpoints(tuple(bus.q_set_kvar for bus in self.buses))

    def nearest(self, setpoints: Setpoints) -> Setpoints:
        """The nearest setpoints that the controls can hold."""
        pairs = zip(self.settable, setpoints.shares, strict=True)
        shares = tuple(control.data.clip_share(share) for control, share in pairs)
        return Setpoints.of([shares], curtails=bool(setpoints.curtailed_kw))

    def bus_totals(self, setpoints: Setpoints) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """Each bus's kvar and curtailed kW. The second is empty if the setpoints have none."""
        return setpoints

    def inverter_outputs(self, setpoints: Setpoints) -> tuple["InverterOutput", ...]:
        """What each inverter gives that has a name of its own, and is not simply its bus."""
        return ()

    @cached_property
    def arrays(self) -> "FeederArrays":
        """The form that the balanced model works on. Nothing else may need it."""
        from scenarios.tree import FeederArrays  # it loads numpy

        depth_first_ids, waiting = [], list(self.substation_ids)
        while waiting:
            depth_first_ids.append(waiting.pop())
            waiting.extend(self.child_ids[depth_first_ids[-1]])
        return FeederArrays(self.local_data, self.parent_ids, depth_first_ids)

    @property
    def sha256(self) -> str:
        """A digest of the buses' repr, less the later fields that are at their defaults."""
        later = [f", {each.name}={each.default!r}" for each in fields(Bus)[len(FIRST_FIELDS) :]]
        text = repr(self.buses)
        for unset in later:
            text = text.replace(f"{unset},", ",").replace(f"{unset})", ")")
        return hashlib.sha256(text.encode()).hexdigest()

    def with_buses(self, buses: Iterable[Bus], notes: Sequence[str] = ()) -> "Feeder":
        return replace(self, buses=tuple(buses), notes=(*self.notes, *notes))


def _local_data(bus: Bus, v_nom_kv: float) -> BusData:
    base_ohm_kw = 1000.0 * v_nom_kv**2
    # A substation's own inverter changes no flow on the feeder, so it is left at zero.
    rating_kva = 0.0 if bus.parent is None else float(bus.s_inverter_kva)
    return BusData(
        name=bus.name,
        v_nom_kv=float(v_nom_kv),
        v_set_pu=float(bus.v_set_pu or 1.0),
        r_pu_per_kw=bus.r_ohm / base_ohm_kw,
        x_pu_per_kvar=bus.x_ohm / base_ohm_kw,
        ratio_sq=(1.0 + bus.tap_step * bus.tap_position) ** 2 / bus.tap**2,
        p_net_kw=float(bus.p_load_kw - bus.p_pv_kw - bus.p_pv_fixed_kw),
        q_load_kvar=float(bus.q_load_kvar),
        p_shunt_kw=float(bus.p_shunt_kw + bus.p_z_load_kw),
        p_no_load_kw=float(bus.p_no_load_kw),
        q_shunt_kvar=float(
            bus.q_shunt_kvar + bus.q_z_load_kvar - bus.capacitor_kvar * bus.capacitor_position
        ),
        rating_kva=rating_kva,
        headroom_kvar=math.sqrt(max(rating_kva**2 - bus.p_pv_kw**2, 0.0)),
        v_min_pu=float(bus.v_min_pu or DEFAULT_V_MIN_PU),
        v_max_pu=float(bus.v_max_pu or DEFAULT_V_MAX_PU),
        v_weight_kw=float(bus.v_weight_kw),
        q_price_kw_per_kvar=float(bus.q_price_kw_per_kvar),
        q_min_kvar=_float_or_none(bus.q_min_kvar),
        q_max_kvar=_float_or_none(bus.q_max_kvar),
        p_pv_kw=0.0 if bus.parent is None else float(bus.p_pv_kw),
        curtail_price=_float_or_none(bus.curtail_price),
        s_max_kva=_float_or_none(bus.s_max_kva),
        rated_ends=bus.rated_ends,
    )


def _float_or_none(value: float | None) -> float | None:
    return None if value is None else float(value)
