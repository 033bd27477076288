"""What the paper's tables report, for one draw of a case."""

from typing import NamedTuple

from coordinator.verify.solve import solve_central
from scenarios.feeder import Feeder
from scenarios.powerflow import exact_flow, linear_flow


class Quantities(NamedTuple):
    """Each loss is divided by the loss without control in the same model. Each voltage is the
    exact one that lies furthest from 1 pu. None: no setpoints hold the limits in that model."""

    loss_local_linear: float
    v_local_pu: float
    v_none_pu: float
    # At the optimum of LinDistFlow.
    loss_global_linear: float | None = None
    loss_global_exact: float | None = None
    v_global_pu: float | None = None
    v_error_pu: float | None = None
    # At the optimum of DistFlow.
    loss_nonlinear: float | None = None


LABELS = {
    "loss_local_linear": "loss, local",
    "v_local_pu": "V, local",
    "v_none_pu": "V, no control",
    "loss_global_linear": "loss, global",
    "loss_global_exact": "exact loss, global",
    "v_global_pu": "V, global",
    "v_error_pu": "largest δV",
    "loss_nonlinear": "exact loss, nonlinear optimum",
}


def measure_draw(feeder: Feeder) -> Quantities:
    idle_kvar = [0.0] * len(feeder)
    local_kvar = [bus.local_setpoint_kvar for bus in feeder.local_data]
    idle_linear, idle_exact = linear_flow(feeder, idle_kvar), exact_flow(feeder, idle_kvar)
    extreme = max if idle_exact.v_max_pu - 1.0 > 1.0 - idle_exact.v_min_pu else min
    found = Quantities(
        loss_local_linear=linear_flow(feeder, local_kvar).loss_kw / idle_linear.loss_kw,
        v_local_pu=float(extreme(exact_flow(feeder, local_kvar).v_pu)),
        v_none_pu=float(extreme(idle_exact.v_pu)),
    )
    if q_kvar := solve_central(feeder).q_kvar:
        linear, exact = linear_flow(feeder, q_kvar), exact_flow(feeder, q_kvar)
        found = found._replace(
            loss_global_linear=linear.loss_kw / idle_linear.loss_kw,
            loss_global_exact=exact.loss_kw / idle_exact.loss_kw,
            v_global_pu=float(extreme(exact.v_pu)),
            v_error_pu=float(abs(linear.v_pu - exact.v_pu).max()),
        )
    if q_kvar := solve_central(feeder, "distflow").q_kvar:
        loss_kw = exact_flow(feeder, q_kvar).loss_kw
        found = found._replace(loss_nonlinear=loss_kw / idle_exact.loss_kw)
    return found
