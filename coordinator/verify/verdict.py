"""A run's result, as the view of its one outcome."""

from math import inf

from coordinator.config.problem import Problem
from coordinator.config.settings import Settings, applies_to
from coordinator.results import exit_codes
from coordinator.results.checks import Check, Infeasibility
from coordinator.results.history import build_history
from coordinator.results.outcome import Outcome, Solve
from coordinator.results.result import (
    LIMIT_TOLERANCE_PU,
    BusResult,
    HandoverResult,
    OperatingPoint,
    Position,
    Result,
    Seconds,
)
from coordinator.runtime.session import Session
from coordinator.verify.warnings import limit_warnings, option_warnings, supply_warnings
from protocol.control import Handover, Status
from protocol.local import BusData
from protocol.steppers import CAPACITOR, TAP
from scenarios.errors import counted
from scenarios.feeder import Feeder

FIXED_POLICY = "A fixed policy, which does not seek the optimum."


def judge(
    problem: Problem, outcome: Outcome, infeasibility: Infeasibility | None, session: Session
) -> Result:
    settings, traffic, engine = problem.settings, session.traffic, session.engine
    solve, optimum, check, own = outcome.solve, outcome.optimum, outcome.check, outcome.own
    assert check
    feeder, point, shot, cost = own.feeder, own.point, own.snapshot, traffic.costs()
    curtailed_kw = shot.curtailed_kw or [0.0] * len(feeder)
    held = _limits_held(feeder, point, check)
    exit_code, message = _verdict(problem, solve, check, infeasibility, bool(held))
    if solve.handover:
        message += " " + _describe_handover(settings.algorithm, solve.handover, solve.polished)
    history, within = build_history(
        feeder, session.round_log, optimum.setpoints, check.tolerance_kvar
    )
    return Result(
        status=solve.status,
        verified=outcome.verified,
        exit_code=exit_code,
        message=message,
        warnings=(
            *supply_warnings(feeder),
            *limit_warnings(own, settings),
            *option_warnings(outcome, problem).values(),
            *session.network_warnings(),
        ),
        notes=(*_feeder_notes(feeder), *([optimum.note] if optimum.note else [])),
        rounds=solve.rounds,
        messages=cost.total.messages,
        hops=cost.total.hops,
        loss_kw=point.loss_kw,
        v_min_pu=point.v_min_pu,
        v_max_pu=point.v_max_pu,
        check=check,
        comparison={name: state.point for name, state in outcome.others.items()},
        infeasibility=infeasibility,
        lost_bus=solve.lost.bus if solve.lost else None,
        faults=traffic.faults(engine.restarts),
        seconds=Seconds(
            session.startup_s, session.solve_s, solve.elapsed_s if engine.virtual else None
        ),
        settings=problem.replay_settings() | session.instruments.replay_settings,
        buses=tuple(
            BusResult(
                bus=bus.name,
                q_kvar=shot.q_kvar[bus_id],
                v_pu=shot.v_pu[bus_id] if shot.v_pu else None,
                pid=engine.pid(bus_id),
                headroom_kvar=bus.headroom_kvar,
                memory=solve.finals[bus_id].memory if bus_id in solve.finals else (),
                p_kw=bus.p_pv_kw,
                curtailed_kw=curtailed_kw[bus_id],
                loading_percent=shot.loading_percent[bus_id] if shot.loading_percent else None,
            )
            for bus_id, bus in enumerate(map(BusData.curtailed_by, feeder.local_data, curtailed_kw))
        ),
        links=traffic.faulty_links(feeder),
        cost=cost,
        limits_held=held,
        max_loading_percent=point.max_loading_percent,
        curtailed_kw=point.curtailed_kw,
        bought_kw=point.bought_kw,
        history=history,
        nodes=own.flow.nodes if own.flow else (),
        inverters=feeder.inverter_outputs(own.setpoints),
        polished=solve.polished,
        handover=HandoverResult(*solve.handover) if solve.handover else None,
        to_tolerance=within,
        taps=_positions(problem, TAP),
        capacitors=_positions(problem, CAPACITOR),
        live_changes=session.instruments.live_changes,
        disputed_lines=tuple(session.disputes.values()),
    )


def _positions(problem: Problem, kind: str) -> tuple[Position, ...]:
    feeder = problem.feeder
    pairs = zip(feeder.steppers, (problem.unmoved or feeder).steppers, strict=True)
    return tuple(
        Position(name, own.position, feeder.buses[bus_id].name, given.position)
        for (bus_id, own), (_, given) in pairs
        for name in (own.names if own.kind == kind else ())
    )


def _feeder_notes(feeder: Feeder) -> list[str]:
    """A script's note on frozen controls is then true of the baselines alone."""
    frozen = "Taps, capacitors and switches are frozen"
    kept = "For the baselines, and unless the agents set them, taps, capacitors and switches stay"
    return [note.replace(frozen, kept) if feeder.steppers else note for note in feeder.notes]


def _limits_held(feeder: Feeder, point: OperatingPoint, check: Check) -> bool | None:
    """Whether the limits hold; None if they do in a power flow that OpenDSS does not confirm."""
    found = check.opendss
    if point.breach_pu or feeder.unsupplied or (found and found.breach_pu > LIMIT_TOLERANCE_PU):
        return False
    if found:
        return True if found.max_difference_pu <= LIMIT_TOLERANCE_PU else None
    return None if feeder.origin else True


def _verdict(
    problem: Problem, solve: Solve, check: Check, infeasibility: Infeasibility | None, held: bool
) -> tuple[int, str]:
    settings, reasons = problem.settings, "; ".join(check.reasons)
    match solve.status:
        case Status.CONVERGED if not settings.algorithm_class.optimises:
            return exit_codes.OK, FIXED_POLICY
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
            lost = solve.lost or "An agent was lost."
            return exit_codes.FAILED, f"{lost} The others fell back to the local policy."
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
    advice = "; try a smaller --alpha" if applies_to("alpha", settings.algorithm) else ""
    cause = f" {infeasibility.message}" if infeasibility else ""
    return exit_codes.FAILED, f"The iteration broke down{advice}.{cause}"


def describe_match(
    settings: Settings,
    held: bool,
    subject: str = "The setpoints",
    judge: str = "the exact power flow",
) -> str:
    """Say that the optimum of the model was met, and whether the `judge` finds the limits held."""
    model = "exact" if settings.model == "distflow" else "linear"
    grid = "and hold" if held else "but do NOT hold"
    where = " at the chosen positions" if settings.chosen_kinds else ""
    text = f"{subject} match the {model} optimum{where}, {grid} the limits in {judge}."
    if held or settings.model == "distflow":
        return text
    return f"{text} To hold them, use --algorithm sweep --model distflow."


def _describe_handover(algorithm: str, handover: Handover, finished: bool) -> str:
    text = f"{algorithm} did not finish: after {counted(handover.round, 'round')}"
    if handover.error_kvar < inf:
        text += f", with a mean error of {handover.error_kvar:.2g} kvar"
    return f"{text}, the sweep took over{' and found these setpoints' if finished else ''}."
