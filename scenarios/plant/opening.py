"""Which plant plays a feeder."""

from collections.abc import Callable

from scenarios.plant.base import Conditions, Plants
from scenarios.plant.profiled import ProfiledPlants


def open_plants(conditions: Conditions, interrupted: Callable[[], bool] = bool) -> Plants:
    if conditions.profile.feeder.origin:
        from scenarios.plant.opendss import ScriptPlants  # it loads scipy

        return ScriptPlants(conditions, interrupted)
    return ProfiledPlants(conditions)
