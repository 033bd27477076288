"""The plant that varmesh's own power flow plays, on a feeder that a profile scales."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache, partial

from protocol.setpoints import Setpoints
from scenarios.feeder import Feeder
from scenarios.flow import Flow
from scenarios.models import flow_at
from scenarios.plant.base import Plant
from scenarios.profiles import Profile


class ProfiledPlant(Plant):
    def __init__(self, feeders_at: Callable[[float], tuple[Feeder, Feeder]]) -> None:
        self._feeders_at = feeders_at
        self._setpoints: Setpoints | None = None

    def advance(self, time_s: float) -> None:
        self.feeder, self.on_record = self._feeders_at(time_s)
        self._is_clipped = False
        self._flow_at = cache(partial(flow_at, self.feeder))

    def apply(self, setpoints: Setpoints) -> None:
        self._setpoints, self._is_clipped = setpoints, True

    @property
    def setpoints(self) -> Setpoints:
        if not (self._setpoints and self._is_clipped):
            self.apply(self.feeder.nearest(self._setpoints or self.feeder.idle))
        assert self._setpoints
        return self._setpoints

    def flow(self) -> Flow | None:
        return self._flow_at(self.setpoints)


def profiled_plants(profile: Profile, real: Feeder | None) -> Callable[[], Plant]:
    """Makes copies of the plant. `real` is the profile's feeder as it is, if that differs."""

    @lru_cache(maxsize=1)  # the copies move together
    def feeders_at(time_s: float) -> tuple[Feeder, Feeder]:
        on_record = profile.feeder_at(step := bisect_right(profile.times_s, time_s) - 1)
        return replace(profile, feeder=real).feeder_at(step) if real else on_record, on_record

    return partial(ProfiledPlant, feeders_at)
