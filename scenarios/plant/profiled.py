"""The plant that varmesh's own power flow plays: a table's, or a pandapower net's."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, lru_cache, partial

from scenarios.feeder import Feeder
from scenarios.flow import Flow
from scenarios.formats.pandapower.moments import NetOverTime, Positions
from scenarios.models import flow_at
from scenarios.plant.base import Conditions, Plant, Plants
from scenarios.plant.model_error import with_longer_lines

COPIES = 8  # no run has more controllers


class ProfiledPlants(Plants):
    def __init__(self, conditions: Conditions) -> None:
        self.conditions, (profile, *_, acting) = conditions, conditions
        self.net: NetOverTime | None = None
        if profile.feeder.net is not None and (acting or profile.own_start_s is not None):
            start_s = profile.own_start_s
            times_s = [] if start_s is None else [start_s + each for each in profile.times_s]
            self.net = NetOverTime(profile.feeder, times_s, acting)
            self.notes, self.outdated_notes = self.net.notes, self.net.outdated_notes
        self.feeders_at = lru_cache(COPIES)(self._feeders_at)  # the copies move together

    def open(self, as_built: bool = False) -> Plant:
        return ProfiledPlant(self)

    def _feeders_at(self, time_s: float, positions: Positions) -> tuple[Feeder, Feeder]:
        """The feeder as it is, and as it is on record."""
        profile, real, model_error, seed, _ = self.conditions
        step, record = profile.step_at(time_s), profile.feeder
        if self.net and profile.own_start_s is not None:
            record = self.net.feeder_at(profile.own_start_s + time_s, positions)
        else:
            record = self.net.feeder_at(None, positions) if self.net else record
            record = replace(profile, feeder=record).feeder_at(step)
        real = replace(profile, feeder=real).feeder_at(step) if real else record
        return with_longer_lines(real, model_error, seed) if model_error else real, record


class ProfiledPlant(Plant):
    def __init__(self, plants: ProfiledPlants) -> None:
        self._plants, self._time_s = plants, 0.0
        if plants.net:
            self.positions, self.position_bus_ids = plants.net.positions, plants.net.bus_ids

    def flow(self) -> Flow | None:
        return self._flow_at(self.setpoints)

    def _move_to(self, time_s: float) -> None:
        profile, self._time_s = self._plants.conditions.profile, time_s
        self.feeder, self.on_record = self._plants.feeders_at(time_s, (*self.positions.items(),))
        self._flow_at = cache(partial[Flow | None](flow_at, self.feeder))
        self.clipped_kw = profile.clipped_kw(profile.step_at(time_s))

    def _answer(self) -> None:
        if self._plants.net:
            self._plants.net.control(self.positions, self._flow_with)

    def _flow_with(self, positions: Mapping[str, int]) -> Flow | None:
        if positions != self.positions:
            self.positions = positions
            self._move_to(self._time_s)
        return self.flow()
