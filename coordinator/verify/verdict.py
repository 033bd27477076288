"""Turning the end of a solve into a result: the check, the comparison and the verdict."""

from collections.abc import Iterator, Sequence
from math import inf

from coordinator.config.problem import Problem
from coordinator.config.settings import Settings
from coordinator.results import exit_codes
from coordinator.results.checks import Check, Infeasibility, Optimum
from coordinator.results.grid import excess_pu, flow_at, loadings_percent, operating_point
from coordinator.results.history import build_history, time_to_tolerance
from coordinator.results.result import (
    LIMIT_TOLERANCE_PU,
    OVERLOADED_PERCENT,
    BusResult,
    HandoverResult,
    OperatingPoint,
    Result,
    Seconds,
)
from coordinator.runtime.session import Session, Solve
from coordinator.verify.reference import Assessment
from coordinator.verify.three_phase.warnings import phase_warnings
from protocol.control import Handover, Status
from protocol.local import BusData
from scenarios.errors import counted, some_of
from scenarios.feeder import Feeder
from scenarios.powerflow import Flow
from scenarios.three_phase.feeder import ThreePhaseFeeder
from scenarios.three_phase.powerflow import ThreePhaseFlow


def judge(
    problem: Problem,
    step: Assessment,
    infeasibility: Infeasibility | None,
    session: Session,
    seconds: Seconds,
) -> Result:
    feeder, settings = problem.final_feeder, problem.settings
    (solve, optimum, check), verified, finals = step, step.verified, step.solve.finals
    flow = flow_at(feeder, solve.q_kvar, solve.curtailed_kw)
    point = operating_point(feeder, flow, solve.curtailed_kw)
    curtailed_kw, loadings = (
        solve.curtailed_kw or [0.0] * len(feeder),
        loadings_percent(feeder, flow),
    )
    held = _limits_held(feeder, point, check)
    exit_code, message = _verdict(problem, solve, check, infeasibility, bool(held))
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
            *supply_warnings(feeder),
            *(
                phase_warnings(flow, settings.hold_ratings)
                if isinstance(flow, ThreePhaseFlow)
                else (*_warnings(problem, flow), *_overloads(problem, loadings))
            ),
            *clipped_setpoints(problem, solve),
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
                p_kw=bus.p_pv_kw,
                curtailed_kw=curtailed_kw[bus_id],
                loading_percent=loadings[bus_id],
            )
            for bus_id, bus in enumerate(map(BusData.curtailed_by, feeder.local_data, curtailed_kw))
        ),
        links=traffic.faulty_links(feeder),
        cost=cost,
        limits_held=held,
        max_loading_percent=point.max_loading_percent,
        curtailed_kw=point.curtailed_kw,
        history=build_history(feeder, session.trace, optimum.q_kvar),
        nodes=flow.nodes if isinstance(flow, ThreePhaseFlow) else (),
        inverters=feeder.outputs(solve.q_kvar) if isinstance(feeder, ThreePhaseFeeder) else (),
        polished=solve.polished,
        handover=HandoverResult(*handover) if handover else None,
        to_tolerance=time_to_tolerance(feeder, session.trace, optimum.q_kvar, check.tolerance_kvar),
    )


def _limits_held(feeder: Feeder, point: OperatingPoint, check: Check) -> bool | None:
    """None where varmesh's power flow holds the limits, but OpenDSS does not confirm that flow."""
    found = check.opendss
    if point.breach_pu or feeder.unsupplied or (found and found.breach_pu > LIMIT_TOLERANCE_PU):
        return False
    if found:
        return True if found.max_difference_pu <= LIMIT_TOLERANCE_PU else None
    return None if isinstance(feeder, ThreePhaseFeeder) and feeder.origin else True


def supply_warnings(feeder: Feeder) -> Iterator[str]:
    if feeder.unsupplied:
        yield (
            f"No supply reaches {some_of(feeder.unsupplied)}. That load is missing from every "
            "figure, and its voltage is outside any limit."
        )


def _comparison(feeder: Feeder, optimum: Optimum) -> dict[str, OperatingPoint]:
    setpoints = {
        "none": feeder.idle_kvar,
        "local": feeder.local_kvar,
        "central": optimum.q_kvar,
    }
    return {
        name: operating_point(feeder, flow_at(feeder, q, kw), kw)
        for name, q in setpoints.items()
        if q is not None
        for kw in [optimum.curtailed_kw if name == "central" else None]
    }


def _verdict(
    problem: Problem, solve: Solve, check: Check, infeasibility: Infeasibility | None, held: bool
) -> tuple[int, str]:
    settings, reasons = problem.settings, "; ".join(check.reasons)
    match solve.status:
        case Status.CONVERGED if not settings.algorithm_class.optimises:
            return exit_codes.OK, "A fixed policy, which does not seek the optimum."
        case Status.CONVERGED if check.passed:
            return exit_codes.OK, describe_match(settings, held)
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
        case Status.INFEASIBLE if problem.is_feasible_unnarrowed:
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
    cause = f" {infeasibility.message}" if infeasibility else ""
    return exit_codes.FAILED, f"The iteration broke down{advice}.{cause}"


def describe_match(settings: Settings, held: bool, subject: str = "The setpoints") -> str:
    """Matching a model's optimum is one thing, and holding the limits on the real grid another."""
    model = "exact" if settings.model == "distflow" else "linear"
    grid = "and hold" if held else "but do NOT hold"
    text = f"{subject} match the {model} optimum, {grid} the limits on the real grid."
    if held or settings.model == "distflow":
        return text
    return f"{text} To hold them, use --algorithm sweep --model distflow."


def _describe_handover(algorithm: str, handover: Handover, finished: bool) -> str:
    error = f", with a mean error of {handover.error_kvar:.2g} kvar" * (handover.error_kvar < inf)
    return (
        f"{algorithm} did not finish: after {counted(handover.round, 'round')}{error}, the sweep "
        f"took over{' and found these setpoints' * finished}."
    )


def clipped_setpoints(problem: Problem, solve: Solve) -> Iterator[str]:
    """A warning if a fixed policy asked too much. If an algorithm optimises, the check says so."""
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


def missing_ratings(problem: Problem) -> Iterator[str]:
    """A warning if `--hold-ratings` has no effect on a balanced feeder."""
    feeder = problem.feeder
    is_rated = feeder.three_phase or any(bus.s_max_kva for bus in feeder.buses)
    if problem.settings.hold_ratings and not is_rated:
        yield "--hold-ratings has nothing to hold: no line has a rating."


def _overloads(problem: Problem, loadings: Sequence[float | None]) -> Iterator[str]:
    feeder, settings = problem.feeder, problem.settings
    yield from missing_ratings(problem)
    rated = zip(loadings, feeder.buses, strict=True)
    over = [(percent, bus) for percent, bus in rated if percent and percent > OVERLOADED_PERCENT]
    if not over:
        return
    percent, bus = max(over, key=lambda pair: pair[0])
    line = f"from bus {bus.parent!r} to bus {bus.name!r}"
    text = f"The line {line} carries {percent:.5g} % of its rating"
    text += f", the most of {len(over):,} that are overloaded." if over[1:] else "."
    yield text + " --hold-ratings makes the ratings limits." * (not settings.hold_ratings)


def _warnings(problem: Problem, flow: Flow | None) -> Iterator[str]:
    if flow is None:
        yield (
            "The voltage collapses at these setpoints: the exact power flow has no solution. "
            f"Check that {problem.feeder.units}."
        )
        return
    feeder, excess = problem.feeder, excess_pu(problem.feeder, flow)
    if not (count := int((excess > LIMIT_TOLERANCE_PU).sum())):
        return
    bus, v_pu = feeder.local_data[int(excess.argmax())], flow.v_pu[excess.argmax()]
    limit_pu = bus.v_min_pu if v_pu < bus.v_min_pu else bus.v_max_pu
    text = (
        f"The exact voltage is outside its limits at {count} of {len(feeder)} buses, "
        f"most at bus {bus.name!r}: {v_pu:.4f} pu against {limit_pu:g}."
    )
    if not problem.settings.algorithm_class.holds_limits:
        text += f" {problem.settings.algorithm} ignores voltage limits."
    yield text
