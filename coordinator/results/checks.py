"""What the central solve and the check report. Importing this loads no solver."""

from dataclasses import dataclass

from protocol.setpoints import Setpoints
from scenarios.records import Confirmation


@dataclass(frozen=True)
class Optimum:
    """The best setpoints in one model.

    Where the limits cannot be met, `setpoints` is None unless soft limits were asked for. Nothing
    here is to be relied on unless `accurate` is true.
    """

    feasible: bool
    accurate: bool
    setpoints: Setpoints | None
    # The loss in the model, plus the voltage penalties and the prices on |q| and curtailment.
    objective_kw: float | None
    solver: str
    status: str
    method: str
    note: str = ""
    # No setpoints within the limits do better than this: the value of the convex problem.
    lower_bound_kw: float | None = None
    # False for a local optimum of the exact equations that the relaxation does not confirm.
    proved: bool = True
    # The sum over buses of how far the squared per-unit voltage is outside its limits, and of the
    # weighted overloads where ratings are held.
    violation_sq: float = 0.0

    @property
    def q_kvar(self) -> tuple[float, ...] | None:
        return self.setpoints.q_kvar if self.setpoints else None


@dataclass(frozen=True)
class Relaxed:
    """The best that a feeder can do if its steppers may take any level in their ranges."""

    objective_kw: float
    levels: tuple[float, ...]


@dataclass(frozen=True)
class Check:
    """How far setpoints are from the optimum. An error that cannot be measured is None."""

    passed: bool
    # The mean over all buses but the substations, which the paper calls D.
    mean_error_kvar: float | None
    # The mean over the buses with an inverter, which is what `tolerance_kvar` bounds.
    inverter_error_kvar: float | None
    max_error_kvar: float | None
    tolerance_kvar: float
    # The objective's distance from the optimum's, as a fraction of it.
    loss_error: float | None
    limit_violation_pu: float | None
    solver: str
    status: str
    # Why the check failed; empty if it passed.
    reasons: tuple[str, ...] = ()
    method: str = ""
    note: str = ""
    # Where the limits cannot be met: how far `Optimum.violation_sq` is exceeded.
    excess_violation_sq: float | None = None
    opendss: Confirmation | None = None  # on a three-phase feeder
    # False where several setpoints can be as good, so that the objective alone decides.
    bounds_setpoints: bool | None = None
    # Where the agents set taps or capacitors: the optimum if those could take any value in their
    # ranges, and how far the objective is above it, as a fraction of the loss.
    relaxed_objective_kw: float | None = None
    relaxed_gap: float | None = None


@dataclass(frozen=True)
class StrandedBus:
    """A bus whose `side` limit ("lower" or "upper") is part of what cannot be met."""

    bus: str
    side: str
    limit_pu: float
    # The voltage if every inverter served this limit alone. With curtailment or ratings it is not
    # sought, and this is the compromise.
    best_v_pu: float
    # The voltage at the setpoints that violate all limits least.
    compromise_v_pu: float


@dataclass(frozen=True)
class Infeasibility:
    """Why no setpoints meet the limits. The worst bus comes first."""

    buses: tuple[StrandedBus, ...]
    # True where each of the buses could be held alone, but not all of them together.
    conflicting: bool
    message: str
    # Whether --curtail would meet the limits; None if it was given, or the solve could not tell.
    curtailment_helps: bool | None = None
    # The same for --taps agents and --capacitors agents.
    taps_help: bool | None = None
    capacitors_help: bool | None = None
