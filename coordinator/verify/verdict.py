"""Turning the end of a solve into a result: the check, the comparison and the verdict."""

from collections.abc import Iterator
from math import inf

from coordinator.config.problem import Problem
from coordinator.results import exit_codes
from coordinator.results.checks import Check, Infeasibility, Optimum
from coordinator.results.grid import flow_at, operating_point
from coordinator.results.history import time_to_tolerance
from coordinator.results.result import (
    BusResult,
    HandoverResult,
    OperatingPoint,
    Result,
    Seconds,
)
from coordinator.runtime.session import Session, Solve
from coordinator.verify.check import check_setpoints
from coordinator.verify.infeasibility import explain_infeasibility
from protocol.control import Handover, Status
from scenarios.errors import counted, some_of
from scenarios.feeder import Feeder
from scenarios.powerflow import Flow

LIMIT_TOLERANCE_PU = 1e-4


def judge(
    problem: Problem,
    optimum: Optimum,
    session: Session,
    solve: Solve,
    seconds: Seconds,
) -> Result:
    feeder, settings = problem.final_feeder, problem.settings
    algorithm, finals = settings.algorithm_class, solve.finals
    flow = flow_at(feeder, solve.q_kvar)
    point = operating_point(flow)
    check = check_setpoints(
        feeder,
        solve.produced_kvar,
        optimum,
        settings.model,
        settings.tol,
        limits=algorithm.holds_limits,
    )
    verified = check.passed and solve.status == Status.CONVERGED
    infeasibility = None
    if optimum.accurate and not optimum.feasible:
        infeasibility = explain_infeasibility(feeder, settings.model)
    exit_code, message = _verdict(problem, solve, check, infeasibility)
    if solve.handover:
        message += " " + _describe_handover(settings.algorithm, solve.handover, solve.polished)
    traffic, engine, handover = session.traffic, session.engine, solve.handover
    cost = traffic.costs()
    return Result(
        status=solve.status,
        verified=verified,
        exit_code=exit_code,
        message=message,
        warnings=(
            *_warnings(problem, flow, verified),
            *_clipped(problem, solve),
            *session.idle_faults(),
        ),
        notes=(*feeder.notes, *([optimum.note] if optimum.note else [])),
        rounds=solve.rounds,
        messages=cost.total.messages,
        hops=cost.total.hops,
        loss_kw=point.loss_kw,
        v_min_pu=point.v_min_pu,
        v_max_pu=point.v_max_pu,
        check=check,
        comparison=_comparison(problem.unnarrowed or feeder, optimum),
        infeasibility=infeasibility,
        lost_bus=feeder.buses[solve.loss.bus_id].name if solve.loss else None,
        faults=traffic.faults(engine.restarts),
        seconds=seconds,
        settings=problem.replay_settings(),
        buses=tuple(
            BusResult(
                bus=bus.name,
                q_kvar=solve.q_kvar[bus_id],
                v_pu=float(flow.v_pu[bus_id]) if flow else None,
                pid=engine.pid(bus_id),
                headroom_kvar=bus.headroom_kvar,
                memory=finals[bus_id].memory if bus_id in finals else (),
            )
            for bus_id, bus in enumerate(feeder.local_data)
        ),
        links=traffic.faulty_links(feeder),
        cost=cost,
        polished=solve.polished,
        handover=HandoverResult(*handover) if handover else None,
        to_tolerance=time_to_tolerance(feeder, session.trace, optimum.q_kvar, check.tolerance_kvar),
    )


def _comparison(feeder: Feeder, optimum: Optimum) -> dict[str, OperatingPoint]:
    setpoints = {
        "none": [0.0] * len(feeder),
        "local": [bus.local_setpoint_kvar for bus in feeder.local_data],
        "central": optimum.q_kvar,
    }
    return {
        name: operating_point(flow_at(feeder, q)) for name, q in setpoints.items() if q is not None
    }


def _verdict(
    problem: Problem, solve: Solve, check: Check, infeasibility: Infeasibility | None
) -> tuple[int, str]:
    settings, reasons = problem.settings, "; ".join(check.reasons)
    match solve.status:
        case Status.CONVERGED if not settings.algorithm_class.optimises:
            return exit_codes.OK, "A fixed policy, which does not seek the optimum."
        case Status.CONVERGED if check.passed:
            return exit_codes.OK, "The setpoints agree with the central solve."
        case Status.CONVERGED if settings.stop == "residuals":
            return exit_codes.FAILED, (
                f"The residuals stopped the agents too soon: {reasons}. Use --stop exact."
            )
        case Status.CONVERGED:
            return exit_codes.FAILED, f"The agents stopped, but the check failed: {reasons}."
        case Status.INTERRUPTED:
            return exit_codes.INTERRUPTED, "The setpoints are those at the interrupt."
        case Status.AGENT_LOST:
            return exit_codes.FAILED, describe_loss(problem.feeder, solve)
        case Status.INFEASIBLE if problem.unnarrowed:
            return exit_codes.FAILED, (
                "The inverters that were chosen cannot meet the limits, though all together can. "
                "Another choice might; or raise --max-inverters."
            )
        case Status.INFEASIBLE if infeasibility:
            softened = " The setpoints break the limits least." if settings.soft_limits else ""
            return exit_codes.INFEASIBLE, infeasibility.message + softened
        case Status.INFEASIBLE:
            return exit_codes.FAILED, (
                "The agents found no setpoints that meet the limits, but the central solve does "
                "not confirm that."
            )
        case Status.ROUND_LIMIT:
            text = f"The agents used up --max-rounds {settings.max_rounds}."
            if infeasibility:
                text += f" {infeasibility.message}"
            elif settings.stop == "never":
                text += f" The setpoints {'pass' if check.passed else 'fail'} the check."
            return exit_codes.FAILED, text
    advice = "; try a smaller --alpha" if settings.algorithm == "dual-ascent" else ""
    return exit_codes.FAILED, f"The iteration broke down{advice}."


def _describe_handover(algorithm: str, handover: Handover, finished: bool) -> str:
    error = f", with a mean error of {handover.error_kvar:.2g} kvar" * (handover.error_kvar < inf)
    return (
        f"{algorithm} did not finish: after {counted(handover.round, 'round')}{error}, the sweep "
        f"took over{' and found these setpoints' * finished}."
    )


def _clipped(problem: Problem, solve: Solve) -> Iterator[str]:
    """For an algorithm that optimises, the check says so."""
    pairs = zip(problem.feeder.buses, solve.q_kvar, solve.produced_kvar, strict=True)
    beyond = [bus.name for bus, q_kvar, asked_kvar in pairs if not abs(asked_kvar - q_kvar) < 1e-9]
    if beyond and not problem.settings.algorithm_class.optimises:
        names = some_of(list(map(repr, beyond)))
        yield f"The policy asked more than the inverter can give at bus {names}."


def describe_loss(feeder: Feeder, solve: Solve) -> str:
    if solve.loss is None:
        return "An agent was lost."
    return (
        f"The agent of bus {feeder.buses[solve.loss.bus_id].name!r} was lost: {solve.loss.cause}. "
        "The others fell back to the local policy."
    )


def _warnings(problem: Problem, flow: Flow | None, verified: bool) -> Iterator[str]:
    if flow is None:
        yield "The voltage collapses at these setpoints: the exact power flow has no solution."
        return
    feeder = problem.feeder
    breaches = [
        (abs(v_pu - limit_pu), v_pu, limit_pu, bus.name)
        for bus, v_pu, row in zip(feeder.local_data, flow.v_pu, feeder.buses, strict=True)
        if row.parent is not None
        for limit_pu in [min(max(v_pu, bus.v_min_pu), bus.v_max_pu)]
        if abs(v_pu - limit_pu) > LIMIT_TOLERANCE_PU
    ]
    if not breaches:
        return
    _, v_pu, limit_pu, name = max(breaches)
    text = (
        f"The exact voltage is outside its limits at {len(breaches)} of {len(feeder)} buses, "
        f"most at bus {name!r}: {v_pu:.4f} pu against {limit_pu:g}."
    )
    if not problem.settings.algorithm_class.holds_limits:
        text += f" {problem.settings.algorithm} ignores voltage limits."
    elif verified:
        text += (
            " The linear model held the limits; --algorithm sweep --model distflow holds them "
            "on the exact power flow."
        )
    yield text
