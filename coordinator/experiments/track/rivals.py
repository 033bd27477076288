"""The controllers that the agents are compared with. Nothing here reaches the agents."""

from collections.abc import Sequence

from coordinator.config.problem import Problem
from coordinator.experiments.track.volt_var import settle_volt_var
from coordinator.results.checks import Check, Optimum
from coordinator.results.track import CENTRAL, LOCAL, NONE, VOLT_VAR
from coordinator.verify.check import check_setpoints
from coordinator.verify.solve import solve_central
from scenarios.feeder import Feeder


class Rivals:
    """Each starts a step from its own answer to the one before."""

    def __init__(self, problem: Problem) -> None:
        self._settings = settings = problem.settings
        self._volt_var_kvar = [0.0] * len(problem.feeder)
        self._central = _CentralSeries(settings.model, limits=True)
        # An algorithm that ignores the limits is checked against the optimum without them.
        holds_limits = settings.algorithm_class.holds_limits
        self._reference = self._central if holds_limits else _CentralSeries(settings.model, False)

    def check(self, feeder: Feeder, q_kvar: Sequence[float]) -> Check:
        """Judge the agents' answer. Call this before `setpoints`, which may gain from it."""
        reference, settings = self._reference, self._settings

        def against(optimum: Optimum) -> Check:
            return check_setpoints(
                feeder, q_kvar, optimum, settings.model, settings.tol, limits=reference.limits
            )

        check = against(reference.solve(feeder))
        # A warm solve is a local search, so it alone must not fail the agents.
        if not check.passed and not reference.solve(feeder).proved:
            check = against(reference.solve_afresh(feeder))
        return check

    def optimum(self, feeder: Feeder) -> Optimum:
        return self._central.solve(feeder)

    def setpoints(self, feeder: Feeder) -> dict[str, Sequence[float] | None]:
        volt_var_kvar = settle_volt_var(feeder, self._volt_var_kvar)
        self._volt_var_kvar = volt_var_kvar or self._volt_var_kvar
        return {
            NONE: [0.0] * len(feeder),
            LOCAL: [bus.local_setpoint_kvar for bus in feeder.local_data],
            VOLT_VAR: volt_var_kvar,
            CENTRAL: self.optimum(feeder).q_kvar,
        }


class _CentralSeries:
    def __init__(self, model: str, limits: bool) -> None:
        self._model, self.limits = model, limits
        self._feeder: Feeder | None = None
        self._optimum: Optimum | None = None

    def solve(self, feeder: Feeder) -> Optimum:
        if self._optimum and feeder is self._feeder:
            return self._optimum
        return self._solve_from(feeder, self._optimum.q_kvar if self._optimum else None)

    def solve_afresh(self, feeder: Feeder) -> Optimum:
        return self._solve_from(feeder, None)

    def _solve_from(self, feeder: Feeder, start_kvar: Sequence[float] | None) -> Optimum:
        self._feeder = feeder
        self._optimum = solve_central(
            feeder, self._model, limits=self.limits, soft=True, start_q_kvar=start_kvar
        )
        return self._optimum
