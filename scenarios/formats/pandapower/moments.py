"""A net's feeder at any time of its series, and at any position of its taps and shunts."""

import math
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache, partial
from itertools import groupby
from typing import Any

import numpy as np

from scenarios.errors import InputError, counted, some_of
from scenarios.feeder import Bus, Feeder
from scenarios.flow import Flow
from scenarios.formats.grids.inverters import capabilities
from scenarios.formats.grids.loops import open_loops
from scenarios.formats.grids.radial import to_feeder
from scenarios.formats.grids.topology import trace_topology
from scenarios.formats.pandapower import sgens, time_series
from scenarios.formats.pandapower.net import open_branches, read_net
from scenarios.formats.pandapower.tables import brief
from scenarios.formats.pandapower.time_series import controllers
from scenarios.reading import ReadOptions
from scenarios.shapes import PLACED_NOTE, clear_sky

MAX_CONTROL_ITERATIONS = 30  # as in pandapower
Positions = tuple[tuple[str, int], ...]
# For each kind of position: its table and column, any class of its control, and the one that runs.
_MOVERS = {
    "tap": ("trafo", "tap_pos", "TrafoController", "DiscreteTapControl"),
    "capacitor": ("shunt", "step", "ShuntController", "DiscreteShuntController"),
}
_AIMS = ("v_min_pu", "v_max_pu", "v_weight_kw", "q_price_kw_per_kvar", "curtail_price")
KEPT_ROWS = 32
_MOVING = (
    *("p_load_kw", "q_load_kvar", "p_z_load_kw", "q_z_load_kvar", "p_shunt_kw", "q_shunt_kvar"),
    *("p_pv_kw", "p_pv_fixed_kw", "q_set_kvar", "q_min_kvar", "q_max_kvar", "v_set_pu"),
)
_PLACED = ("p_pv_kw", "s_inverter_kva", "q_min_kvar", "q_max_kvar")


def at_hour(feeder: Feeder, hour: str) -> Feeder:
    """The feeder of a net at one time of its series."""
    if not feeder.shapes:
        raise InputError(f"{feeder.name}: has no time series for --at to take an hour of")
    time_s = feeder.shapes.time_of(hour, feeder.name)
    net = NetOverTime(feeder, [time_s])
    notes = [note for note in feeder.notes if not note.startswith(net.outdated_notes)]
    notes += [f"This is hour {hour} of its time series.", *feeder.shapes.notes, *net.notes]
    return replace(
        feeder, buses=net.feeder_at(time_s).buses, notes=(*notes,), shapes=None, reread=None
    )


class NetOverTime:
    def __init__(self, feeder: Feeder, times_s: Sequence[float], acting: Collection[str] = ()):
        """`times_s` will be asked for, and `acting` are the kinds of position that move."""
        step_s, span_s = (time_series.shapes_of(feeder.net) or (1.0, 1.0))[:2]
        self._feeder, self._step_s, self._last_s = feeder, step_s, span_s - step_s
        self._row_at = lru_cache(KEPT_ROWS)(self.feeder_at)
        self.net = net = time_series.copy_of(feeder.net)
        self._controls = [x for kind in acting for x in controllers(net, _MOVERS[kind][3])]
        self._refuse_what_cannot_run(acting, bool(times_s))
        network = read_net(net)
        network = open_loops(network) if feeder.reading.open_loops else network
        open_branches(net, network.opened)
        self._sites = tuple(trace_topology(network).site_of.values())
        self._placed = _placed_inverters(feeder, to_feeder(network, feeder.reading))
        self._has_unrated = False
        self._fix_ratings(times_s)
        self._cells = {
            f"{kind}:{index}": (table, index, column)
            for kind, (table, column, _, own_class) in _MOVERS.items()
            for each in controllers(net, own_class)
            for index in np.ravel(
                getattr(each, "shunt_index" if table == "shunt" else "element_index")
            ).tolist()
        }
        self.positions = self._read_positions()
        self.bus_ids = {key: i for key in self._cells if (i := self._bus_id(key)) is not None}
        # The band that each acting tap controller holds, by the bus that it looks at.
        self.bands_pu = {
            feeder.ids[str(bus)]: (float(low_pu), float(high_pu))
            for each in self._controls
            if hasattr(each, "vm_lower_pu")
            for bus, low_pu, high_pu in np.broadcast(
                each.trafobus, each.vm_lower_pu, each.vm_upper_pu
            )
            if str(bus) in feeder.ids
        }
        self.notes = list(self._notes(acting, bool(times_s)))
        self.outdated_notes = ("Not run:", *(_NOT_OVER_TIME if times_s else ()))

    def feeder_at(self, time_s: float | None, positions: Positions = ()) -> Feeder:
        """At this time or, with None, at the powers as given."""
        if time_s is not None:
            self.write(time_s)
        self._write_positions(dict(positions))
        moment = to_feeder(replace(read_net(self.net), sites=self._sites), ReadOptions())
        if [(x.name, x.parent) for x in moment.buses] != [
            (x.name, x.parent) for x in self._feeder.buses
        ]:
            raise InputError(
                f"{self._feeder.name}: its time series switch a branch or a bus, and the agents' "
                "tree is fixed"
            )
        sun = 1.0 if time_s is None else clear_sky(time_s)
        buses = []
        for bus, given in zip(moment.buses, self._feeder.buses, strict=True):
            own = {name: getattr(given, name) for name in _AIMS}
            if bus.name in self._placed:
                own |= {name: getattr(given, name) for name in _PLACED}
                own["p_pv_kw"] *= sun
            buses.append(replace(bus, **own))
        return self._feeder.with_buses(buses)

    def feeder_between(self, time_s: float, positions: Positions) -> Feeder:
        """The same with powers that move linearly from each row to the next."""
        row, share = divmod(time_s / self._step_s, 1.0)
        times_s = (min(self._step_s * each, self._last_s) for each in (row, row + 1.0))
        first, last = (self._row_at(each, positions) for each in times_s)
        return first.with_buses(map(partial(_towards, share), first.buses, last.buses))

    def write(self, time_s: float) -> None:
        """Bring `net` to this time."""
        with self._in_pandapower():
            time_series.write_row(
                self.net, self._feeder.net, math.floor(time_s / self._step_s + 1e-9)
            )

    def control(
        self,
        positions: Mapping[str, int],
        flow_with: Callable[[Mapping[str, int]], Flow | None],
        kinds: Collection[str],
    ) -> None:
        """Run the net's controllers of these kinds, as pandapower does in a time step."""
        import pandas

        net, names = self.net, [int(bus.name) for bus in self._feeder.buses]
        controls = [
            x
            for x in self._controls
            if ("capacitor" if hasattr(x, "shunt_index") else "tap") in kinds
        ]
        self._write_positions({key: positions[key] for key in self._cells})
        with self._in_pandapower():
            for each in controls:
                each.initialize_control(net)
                if hasattr(each, "shunt_index"):  # it keeps its own copy of the step
                    each.step = net.shunt.at[each.shunt_index, "step"]
        for _, level in groupby(
            controls, lambda x: time_series.level_of(net.controller.level[x.index])
        ):
            members = list(level)
            for _ in range(MAX_CONTROL_ITERATIONS):
                if not (flow := flow_with(self._read_positions())):
                    return
                net["res_bus"] = pandas.DataFrame({"vm_pu": flow.v_pu}, names).reindex(
                    net.bus.index
                )
                with self._in_pandapower():
                    if not (unsettled := [each for each in members if not each.is_converged(net)]):
                        break
                    for each in unsettled:
                        each.control_step(net)
        flow_with(self._read_positions())

    def _read_positions(self) -> dict[str, int]:
        cells = self._cells.items()
        return {
            key: int(np.nan_to_num(self.net[table].at[i, column]))
            for key, (table, i, column) in cells
        }

    def _write_positions(self, positions: Mapping[str, int]) -> None:
        for key, position in positions.items():
            table, index, column = self._cells[key]
            self.net[table].at[index, column] = position

    def _bus_id(self, key: str) -> int | None:
        """The bus that a transformer feeds, or that a shunt stands at."""
        (table, index, _), feeder = self._cells[key], self._feeder
        ends = (
            self.net[table].loc[index].filter(["bus", "hv_bus", "lv_bus"]).astype(int).astype(str)
        )
        ids = [feeder.ids[name] for name in ends if name in feeder.ids]
        if (bus_id := max(ids, key=feeder.downward_ids.index, default=None)) is None:
            return None
        return bus_id if feeder.buses[bus_id].name in self._sites else feeder.parent_ids[bus_id]

    def _fix_ratings(self, times_s: Sequence[float]) -> None:
        """Give each generator the rating that it has at its peak, to keep at any other time."""
        generators = list(sgens.generators(self.net))
        peaks_kw = {each.key: each.peak_kw for each in generators}
        for time_s in times_s:
            self.write(time_s)
            for each in sgens.generators(self.net):
                peaks_kw[each.key] = max(peaks_kw.get(each.key, 0.0), each.peak_kw)
        at_peak = [x._replace(p_kw=peaks_kw[x.key], peak_kw=peaks_kw[x.key]) for x in generators]
        self.net.sgen["sn_mva"] = self.net.sgen["sn_mva"].astype(float)
        for able in capabilities(at_peak if times_s else generators, self._feeder.reading):
            if able.generator.rating_kva or not able.is_held:
                self.net.sgen.at[able.generator.key, "sn_mva"] = able.rating_kva / 1000.0
            else:
                self._has_unrated = True

    def _refuse_what_cannot_run(self, acting: Collection[str], is_timed: bool) -> None:
        idle = [
            x
            for kind, each in _MOVERS.items()
            if kind not in acting
            for x in controllers(self.net, each[2])
        ]
        written = [
            x
            for x in controllers(self.net, "ConstControl")
            if x.data_source is None or hasattr(x.data_source, "df") or not is_timed
        ]
        known = {
            id(each)
            for each in (*idle, *written, *self._controls)
            if getattr(each, "element", "") != "trafo3w"
        }
        others = [
            f"{type(x).__name__} {x.index}" for x in controllers(self.net) if id(x) not in known
        ]
        if count := time_series.unloaded_controllers(self.net):
            others.append(f"{counted(count, 'controller')} that pandapower could not load")
        if others:
            raise InputError(
                f"{self._feeder.name}: varmesh runs ConstControl with DFData, DiscreteTapControl "
                f"and DiscreteShuntController, and not {some_of(others)}; take those out of service"
            )
        if is_timed and (missing := list(time_series.missing_profiles(self.net))):
            raise InputError(f"{self._feeder.name}: its profiles lack {some_of(missing)}")

    def _notes(self, acting: Collection[str], is_timed: bool) -> Iterator[str]:
        for kind, (table, _, any_class, _) in _MOVERS.items():
            if count := len(controllers(self.net, any_class)):
                how = "act after the inverters, in each step" if kind in acting else "do not act"
                yield f"The net's controllers of a {table}, {count:,} in all, {how}."
        if is_timed and self._has_unrated:
            yield "Generators with no rating keep their own kvar; --rating-factor assumes one."
        if is_timed and self._placed:
            yield PLACED_NOTE

    @contextmanager
    def _in_pandapower(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                yield
        except Exception as error:  # a controller or a series can hold anything
            cause = f"a controller or time series fails: {brief(error)}"
            raise InputError(f"{self._feeder.name}: {cause}") from error


_NOT_OVER_TIME = (
    "The net's time series are not used",
    "Held at the given power: ",
    "Held at the given reactive",
)


def _towards(share: float, first: Bus, last: Bus) -> Bus:
    pairs = {name: (getattr(first, name), getattr(last, name)) for name in _MOVING}
    moved: dict[str, Any] = {
        k: a + share * (b - a) for k, (a, b) in pairs.items() if None not in (a, b)
    }
    return replace(first, **moved)


def _placed_inverters(feeder: Feeder, as_read: Feeder) -> set[str]:
    """The buses with an inverter that the net lacks. No other change can be followed."""
    placed = set()
    for bus, read in zip(feeder.buses, as_read.buses, strict=False):
        names: Sequence[str] = _AIMS
        if bus.s_inverter_kva and not read.s_inverter_kva:
            names = (*names, *_PLACED)
            placed.add(bus.name)
        if len(feeder) != len(as_read) or bus != replace(
            read, **{x: getattr(bus, x) for x in names}
        ):
            raise InputError(
                f"{feeder.name}: bus {bus.name!r} was changed after loading, so the net's time "
                "series and controllers no longer fit it; change the net instead"
            )
    return placed
