"""The central answer to one problem after another, and the check against it."""

from dataclasses import replace
from functools import partial

from coordinator.config.settings import Settings
from coordinator.results.checks import Check, Infeasibility, Optimum
from coordinator.results.outcome import Solve
from coordinator.verify.balanced import BalancedCentral
from coordinator.verify.central import Central
from coordinator.verify.problem import Scope
from coordinator.verify.solve import WARM_SOLVER
from coordinator.verify.stepper_advice import with_stepper_advice
from protocol.control import Status
from protocol.sums import total
from scenarios.feeder import Feeder
from scenarios.formats.opendss.sandbox import require_extra
from scenarios.three_phase.feeder import ThreePhaseFeeder


def central_of(feeder: Feeder, settings: Settings, limits: bool = True) -> Central:
    scope = Scope(
        settings.curtail,
        settings.curtail_price,
        settings.hold_ratings,
        settings.objective == "energy",
    )
    if not isinstance(feeder, ThreePhaseFeeder):
        return BalancedCentral(feeder, settings.model, limits, scope)
    require_extra("casadi", feeder.name)
    from coordinator.verify.three_phase.central import ThreePhaseCentral

    return ThreePhaseCentral(feeder, scope)


class Reference:
    """Solves each feeder that it is shown, from the answer before. No agent hears of it."""

    def __init__(self, settings: Settings, limits: bool | None = None) -> None:
        """By default the limits count if the algorithm heeds them."""
        self._settings = settings
        self.limits = settings.algorithm_class.holds_limits if limits is None else limits
        self._feeder: Feeder | None = None
        self._latest: tuple[Central, Optimum] | None = None

    def optimum(self, feeder: Feeder) -> Optimum:
        return self._solved(feeder)[1]

    def check(self, feeder: Feeder, solve: Solve) -> Check:
        """Judge the agents' solve. This may improve on what `optimum` returns."""
        central, optimum = self._solved(feeder)
        check = central.check(solve.asked, optimum, self._settings.tol)
        if solve.status != Status.INTERRUPTED:
            check = central.confirmed(check, solve.asked, optimum.feasible)
        # A warm solve is a local search, so it alone must not fail the agents.
        doubt = optimum.solver == WARM_SOLVER and not optimum.proved
        if doubt and solve.status == Status.CONVERGED and not check.passed:
            self._latest = None
            return self.check(feeder, solve)
        return check

    def explain(self, feeder: Feeder) -> Infeasibility | None:
        """Why the limits cannot be met; None unless that is known to be so."""
        central, optimum = self._solved(feeder)
        if optimum.feasible or not optimum.accurate:
            return None
        found = central.explain()
        found = found if self._settings.curtail else self._with_advice(feeder, found)
        return with_stepper_advice(
            feeder, found, partial(central_of, settings=replace(self._settings, model="distflow"))
        )

    def with_gap(self, feeder: Feeder, check: Check, loss_kw: float | None) -> Check:
        """The check with how far the chosen positions are from the relaxed problem's optimum."""
        central, optimum = self._solved(feeder)
        if not (
            feeder.steppers and optimum.feasible and optimum.objective_kw is not None and loss_kw
        ):
            return check
        if not (relaxed := central.relaxed()):
            return check
        gap = (optimum.objective_kw - relaxed.objective_kw) / loss_kw
        return replace(check, relaxed_objective_kw=relaxed.objective_kw, relaxed_gap=gap)

    def _solved(self, feeder: Feeder) -> tuple[Central, Optimum]:
        if not (self._latest and feeder == self._feeder):
            start = self._latest[1].setpoints if self._latest else None
            central = central_of(feeder, self._settings, self.limits)
            self._feeder = feeder
            self._latest = central, central.optimum(self._settings.soft_limits, start)
        return self._latest

    def _with_advice(self, feeder: Feeder, found: Infeasibility) -> Infeasibility:
        """Say whether curtailment would meet the limits."""
        helps, advice = False, "--curtail would not help."
        if available_kw := total(bus.p_pv_kw for bus in feeder.local_data):
            curtailing = replace(self._settings, model="distflow", curtail=True)
            optimum = central_of(feeder, curtailing).optimum(soft=False)
            if not optimum.accurate:
                return found
            if optimum.setpoints:
                helps, kw = True, total(optimum.setpoints.curtailed_kw)
                advice = (
                    "--curtail would help: the limits then hold on the exact power flow, for "
                    f"{round(kw, 3):.4g} kW ({kw / available_kw:.1%}) of the PV's real power."
                )
        return replace(found, curtailment_helps=helps, message=f"{found.message}\n  {advice}")
