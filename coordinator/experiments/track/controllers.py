"""The controllers that the agents are compared with. Nothing here reaches the agents."""

from collections.abc import Sequence

from coordinator.experiments.track.volt_var import settle_volt_var, settle_volt_watt
from coordinator.results.track import CENTRAL, LOCAL, NONE, VOLT_VAR, VOLT_WATT
from coordinator.verify.reference import Reference
from scenarios.feeder import Feeder

ByController = dict[str, Sequence[float] | None]


class OtherControllers:
    """Each starts a step from its own answer to the one before."""

    def __init__(self, central: Reference, bus_count: int) -> None:
        self._central = central
        self._volt_var_kvar: Sequence[float] = [0.0] * bus_count

    def setpoints(self, feeder: Feeder) -> ByController:
        volt_var_kvar = settle_volt_var(feeder, self._volt_var_kvar)
        self._volt_var_kvar = volt_var_kvar or self._volt_var_kvar
        return {
            NONE: feeder.idle_kvar,
            LOCAL: feeder.local_kvar,
            VOLT_VAR: volt_var_kvar,
            CENTRAL: self._central.optimum(feeder).q_kvar,
        }

    def curtailing(self, feeder: Feeder) -> tuple[ByController, ByController]:
        """Under `--curtail`: the further controller's setpoints, and the kW that each gives up."""
        q_kvar, curtailed_kw = settle_volt_watt(feeder, self._volt_var_kvar) or (None, None)
        central_kw = self._central.optimum(feeder).curtailed_kw
        return {VOLT_WATT: q_kvar}, {VOLT_WATT: curtailed_kw, CENTRAL: central_kw}
