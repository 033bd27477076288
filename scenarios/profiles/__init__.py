"""How a feeder's loads and PV change over time: by a table, a cloudy day or its own shapes."""

from scenarios.profiles.cloudy_day import cloudy_day
from scenarios.profiles.own_day import own_day
from scenarios.profiles.profile import Profile
from scenarios.profiles.table import read_profile

__all__ = ["Profile", "cloudy_day", "own_day", "read_profile"]
