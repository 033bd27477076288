"""Every name that `import varmesh` offers. Nothing else in the project is public API."""

from coordinator.config import capabilities, fault_plan, settings
from coordinator.experiments.study.result import StudyResult
from coordinator.results.result import BusResult, Result
from coordinator.results.stored import load_result
from coordinator.results.track import TrackResult
from coordinator.runtime.progress import Progress
from protocol.control import Status
from scenarios.errors import InputError, VoltageCollapseError
from scenarios.feeder import Bus, Feeder
from scenarios.flow import Flow
from scenarios.formats.pandapower.setpoints import apply_setpoints
from varmesh.api import flow, load, run, track
from varmesh.studies import study


class Settings(settings.Settings):
    """Every option of a run, at its default unless it is given."""

    def refuse_conflicts(self) -> None:
        """Raise InputError if the options do not go together on a balanced feeder."""
        request = capabilities.Request(self, Feeder(()), fault_plan.FaultPlan(), None)
        capabilities.refuse_conflicts(request)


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
