"""The controllers that the agents are compared with. Nothing here reaches the agents."""

from collections.abc import Sequence

from coordinator.experiments.track.volt_var import settle_volt_var
from coordinator.results.track import CENTRAL, LOCAL, NONE, VOLT_VAR
from coordinator.verify.reference import Reference
from scenarios.feeder import Feeder


class OtherControllers:
    """Each starts a step from its own answer to the one before."""

    def __init__(self, central: Reference, bus_count: int) -> None:
        self._central = central
        self._volt_var_kvar = [0.0] * bus_count

    def setpoints(self, feeder: Feeder) -> dict[str, Sequence[float] | None]:
        volt_var_kvar = settle_volt_var(feeder, self._volt_var_kvar)
        self._volt_var_kvar = volt_var_kvar or self._volt_var_kvar
        return {
            NONE: [bus.clip(0.0) for bus in feeder.local_data],
            LOCAL: [bus.local_setpoint_kvar for bus in feeder.local_data],
            VOLT_VAR: volt_var_kvar,
            CENTRAL: self._central.optimum(feeder).q_kvar,
        }
