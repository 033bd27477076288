"""How a feeder's loads and PV change over time: from a table, or a generated cloudy day."""

from scenarios.profiles.cloudy_day import cloudy_day
from scenarios.profiles.profile import Profile
from scenarios.profiles.table import read_profile

__all__ = ["Profile", "cloudy_day", "read_profile"]
