"""The central answer to one problem after another, and the check against it."""

from typing import TYPE_CHECKING, NamedTuple

from coordinator.config.settings import Settings
from coordinator.results.checks import Check, Infeasibility, Optimum
from coordinator.runtime.session import Solve
from coordinator.verify.check import check_setpoints
from coordinator.verify.infeasibility import explain_infeasibility
from coordinator.verify.problem import Scope
from coordinator.verify.solve import solve_central
from protocol.control import Status
from scenarios.feeder import Feeder
from scenarios.formats.opendss.sandbox import require_extra
from scenarios.three_phase.feeder import ThreePhaseFeeder

if TYPE_CHECKING:
    from coordinator.verify.three_phase.central import ThreePhaseCentral


class Assessment(NamedTuple):
    """One solve of the agents, held against the central one."""

    solve: Solve
    optimum: Optimum
    check: Check

    @property
    def verified(self) -> bool:
        return self.solve.status == Status.CONVERGED and self.check.passed


def scope_of(settings: Settings) -> Scope:
    return Scope(settings.curtail, settings.curtail_price, settings.hold_ratings)


class Reference:
    """Each solve but the first starts from the one before. Nothing here reaches the agents."""

    def __init__(self, settings: Settings, limits: bool | None = None) -> None:
        """By default the limits count if the algorithm heeds them."""
        self._settings = settings
        self.limits = settings.algorithm_class.holds_limits if limits is None else limits
        self._feeder: Feeder | None = None
        self._optimum: Optimum | None = None
        self._warm = False
        self._phased: ThreePhaseCentral | None = None

    def optimum(self, feeder: Feeder) -> Optimum:
        if self._optimum and feeder == self._feeder:
            return self._optimum
        return self._solve(feeder, self._optimum)

    def assess(self, feeder: Feeder, solve: Solve) -> Assessment:
        """This may improve on what `optimum` returns."""
        model, tol, optimum = self._settings.model, self._settings.tol, self.optimum(feeder)
        if self._phased:
            confirms = solve.status != Status.INTERRUPTED
            check = self._phased.check(solve.q_kvar, optimum, tol, confirms)
            return Assessment(solve, optimum, check)
        check = check_setpoints(
            feeder,
            solve.produced_kvar,
            optimum,
            model,
            tol,
            limits=self.limits,
            scope=scope_of(self._settings),
            curtailed_kw=solve.curtailed_kw,
        )
        # A warm solve is a local search, so it alone must not fail the agents.
        doubt = self._warm and not optimum.proved
        if doubt and solve.status == Status.CONVERGED and not check.passed:
            self._solve(feeder, None)
            return self.assess(feeder, solve)
        return Assessment(solve, optimum, check)

    def explain(self, feeder: Feeder) -> Infeasibility | None:
        """Why the limits cannot be met; None unless that is known to be so."""
        optimum = self.optimum(feeder)
        if optimum.feasible or not optimum.accurate:
            return None
        if self._phased:
            return self._phased.explain()
        return explain_infeasibility(feeder, self._settings.model, scope_of(self._settings))

    def _solve(self, feeder: Feeder, start: Optimum | None) -> Optimum:
        model, soft = self._settings.model, self._settings.soft_limits
        if isinstance(feeder, ThreePhaseFeeder):
            require_extra("casadi", feeder.name)
            from coordinator.verify.three_phase.central import ThreePhaseCentral

            self._feeder, self._phased = feeder, ThreePhaseCentral(feeder, scope_of(self._settings))
            self._optimum = self._phased.optimum(soft)
            return self._optimum
        start_kvar, start_kw = (start.q_kvar, start.curtailed_kw) if start else (None, None)
        self._feeder, self._warm = feeder, start_kvar is not None
        self._optimum = solve_central(
            feeder,
            model,
            limits=self.limits,
            soft=soft,
            start_q_kvar=start_kvar,
            scope=scope_of(self._settings),
            start_curtailed_kw=start_kw,
        )
        return self._optimum
