"""Every name that `import varmesh` offers. Nothing else in the project is public API."""

from coordinator.config.settings import Settings
from coordinator.experiments.study.result import StudyResult
from coordinator.results.result import BusResult, Result, load_result
from coordinator.results.track import TrackResult
from coordinator.runtime.progress import Progress
from protocol.control import Status
from scenarios.errors import InputError, VoltageCollapseError
from scenarios.feeder import Bus, Feeder
from scenarios.formats.pandapower.setpoints import apply_setpoints
from scenarios.powerflow import Flow
from varmesh.api import flow, load, run, track
from varmesh.studies import study

__all__ = [
    "Bus",
    "BusResult",
    "Feeder",
    "Flow",
    "InputError",
    "Progress",
    "Result",
    "Settings",
    "Status",
    "StudyResult",
    "TrackResult",
    "VoltageCollapseError",
    "apply_setpoints",
    "flow",
    "load",
    "load_result",
    "run",
    "study",
    "track",
]
