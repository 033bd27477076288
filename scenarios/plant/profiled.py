"""The plant that varmesh's own power flow plays: a table's, or a pandapower net's."""

import math
from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, lru_cache, partial

import numpy as np

from protocol.measurement import Measurement
from scenarios.errors import VoltageCollapseError
from scenarios.feeder import Feeder
from scenarios.flow import Flow
from scenarios.formats.pandapower.moments import NetOverTime, Positions
from scenarios.models import Outputs, flow_at
from scenarios.plant.base import Conditions, LivePlant, Plant, Plants
from scenarios.plant.model_error import with_longer_lines
from scenarios.powerflow import flow_on
from scenarios.steppers import found_at, moved
from scenarios.tree import Vector

COPIES = 8  # no run has more controllers
# Clipping bends a ramp, so a live plant makes a whole feeder this often.
LONGEST_STRETCH_S = 10.0
# pandapower's controllers have no delay of their own, so on line they get a regulator's usual one.
CONTROL_INTERVAL_S = 30.0


class ProfiledPlants(Plants):
    def __init__(self, conditions: Conditions) -> None:
        self.conditions, profile, acting = conditions, conditions.profile, conditions.acting
        self.net: NetOverTime | None = None
        if profile.feeder.net is not None and (acting or profile.own_start_s is not None):
            start_s = profile.own_start_s
            rows = profile.rows or profile
            times_s = [] if start_s is None else [start_s + each for each in rows.times_s]
            self.net = NetOverTime(profile.feeder, times_s, acting)
            self.notes, self.outdated_notes = self.net.notes, self.net.outdated_notes
        self.feeders_at = lru_cache(COPIES)(self._feeders_at)  # the copies move together

    def open(self, as_built: bool = False, is_commanded: bool = False) -> Plant:
        return ProfiledPlant(self, is_commanded)

    def open_live(self) -> LivePlant:
        if self.conditions.profile.feeder.three_phase:
            return super().open_live()
        return ProfiledLivePlant(self)

    def _feeders_at(self, time_s: float, positions: Positions) -> tuple[Feeder, Feeder]:
        """The feeder as it is, and as it is on record."""
        profile, real, model_error, seed, *_ = conditions = self.conditions
        record, own = profile.feeder, self.net.positions if self.net else {}
        # The net makes its feeder at the positions that it has controls for, and the rest follow.
        known = tuple(each for each in positions if each[0] in own)
        if self.net and profile.own_start_s is not None:
            at = self.net.feeder_between if profile.rows else self.net.feeder_at
            record = at(profile.own_start_s + max(time_s, profile.first_s), known)
        else:
            record = self.net.feeder_at(None, known) if self.net else record
            record = replace(profile, feeder=record).feeder_at(time_s)
        record = _with_tripped(record, tripped := conditions.tripped(time_s))
        record = moved(found_at(record, dict(known)), dict(positions))
        if real:
            real = _with_tripped(replace(profile, feeder=real).feeder_at(time_s), tripped)
            real = moved(replace(real, steppers=profile.feeder.steppers), dict(positions))
        real = real or record
        return with_longer_lines(real, model_error, seed) if model_error else real, record


def _with_tripped(feeder: Feeder, bus_ids: frozenset[int]) -> Feeder:
    if not bus_ids:
        return feeder
    return feeder.with_buses(
        replace(bus, p_pv_kw=0.0, q_min_kvar=0.0, q_max_kvar=0.0) if bus_id in bus_ids else bus
        for bus_id, bus in enumerate(feeder.buses)
    )


class ProfiledPlant(Plant):
    def __init__(self, plants: ProfiledPlants, is_commanded: bool = False) -> None:
        self._plants, self._time_s = plants, 0.0
        self._acting, net = plants.conditions.acting_on(is_commanded), plants.net
        feeder = plants.conditions.profile.feeder
        self.positions = feeder.positions | (net.positions if net else {})
        stepped = {key: bus_id for bus_id, each in feeder.steppers for key in each.keys}
        self.position_bus_ids = stepped | (net.bus_ids if net else {})

    def flow(self) -> Flow | None:
        return self._flow_at(self.setpoints)

    def _move_to(self, time_s: float) -> None:
        profile, self._time_s = self._plants.conditions.profile, time_s
        self.feeder, self.on_record = self._plants.feeders_at(time_s, (*self.positions.items(),))
        self._flow_at = cache(partial[Flow | None](flow_at, self.feeder))
        self.clipped_kw = profile.clipped_kw(time_s)

    def _answer(self, positions: Mapping[str, int]) -> None:
        if positions:
            self._flow_with(positions)
        if self._plants.net:
            self._plants.net.control(self.positions, self._flow_with, self._acting)

    def _flow_with(self, positions: Mapping[str, int]) -> Flow | None:
        if (positions := {**self.positions, **positions}) != self.positions:
            self.positions = positions
            self._move_to(self._time_s)
        return self.flow()


class ProfiledLivePlant(LivePlant):
    """It makes whole feeders only now and then, and moves linearly from one to the next."""

    plant: ProfiledPlant

    def __init__(self, plants: ProfiledPlants) -> None:
        super().__init__(ProfiledPlant(plants))
        self._plants, self._profile = plants, plants.conditions.profile
        rows, trips = self._profile.rows or self._profile, plants.conditions.trips
        self._corners_s = sorted({*rows.times_s, *(at for x in trips for at in x[1:]), math.inf})
        self._start_s = self._end_s = self._control_due_s = self._time_s = -math.inf
        self._ends: list[Feeder] = []

    def advance(self, time_s: float, period_s: float, curtailed_kw: Vector, q_kvar: Vector) -> None:
        self._time_s, net = time_s, self._plants.net
        if net and net.positions and time_s >= self._control_due_s:
            self._control_due_s, self._end_s = time_s + CONTROL_INTERVAL_S, -math.inf
            super().advance(time_s, period_s, curtailed_kw, q_kvar)
        if time_s >= self._end_s:
            self._look_ahead(time_s, period_s)
        first, last = self._ends
        share = (time_s - self._start_s) / (self._end_s - self._start_s)
        ranges = self._ranges[0] + share * (self._ranges[1] - self._ranges[0])
        available_kw, rating_kva, low_kvar, high_kvar = ranges
        p_kw = available_kw - curtailed_kw.clip(0.0, available_kw)
        headroom_kvar = np.sqrt((rating_kva**2 - p_kw**2).clip(0.0))
        low_kvar, high_kvar = (x.clip(-headroom_kvar, headroom_kvar) for x in (low_kvar, high_kvar))
        q_kvar = q_kvar.clip(low_kvar, high_kvar)
        self.outputs = Outputs(p_kw, q_kvar, available_kw, low_kvar, high_kvar)
        tree = first.arrays.towards(last.arrays, share)
        tree.p_net_kw += (available_kw - p_kw)[tree.bus_ids]
        try:
            self.flow = flow_on(first, tree, q_kvar)
        except VoltageCollapseError:
            self.flow = None

    def measure(self) -> list[Measurement] | None:
        meters, net = super().measure(), self._plants.net
        for bus_id, band_pu in net.bands_pu.items() if meters and net else ():
            assert meters
            own = meters[bus_id].phases[0]
            relayed = own._replace(relay_pu=(own.v_pu, *band_pu))
            meters[bus_id] = meters[bus_id]._replace(phases=(relayed,))
        return meters

    def moment(self) -> tuple[Feeder, Flow | None]:
        return self._feeder_at(self._time_s), self.flow

    def _look_ahead(self, time_s: float, period_s: float) -> None:
        corner_s = self._corners_s[bisect_right(self._corners_s, time_s)]
        self._start_s = time_s
        self._end_s = min(corner_s, time_s + max(LONGEST_STRETCH_S, period_s))
        just_before_s = math.nextafter(self._end_s, -math.inf)  # an inverter may trip at the end
        self._ends = [self._feeder_at(time_s), self._feeder_at(just_before_s)]
        self._ranges = [
            np.array(
                [(x.p_pv_kw, x.rating_kva, *x.curtailed_by(x.p_pv_kw).q_range_kvar) for x in data]
            ).T
            for data in (each.local_data for each in self._ends)
        ]

    def _feeder_at(self, time_s: float) -> Feeder:
        return self._plants.feeders_at(time_s, (*self.positions.items(),))[0]
