"""The verdict on a controller. It never ends a solve, so there is nothing to verify."""

from collections.abc import Iterator

from coordinator.experiments.track.conclusion import Verdict
from coordinator.experiments.track.ledger import Ledger
from coordinator.experiments.track.task import Task
from coordinator.report.style import duration
from coordinator.results import exit_codes
from coordinator.results.track import CENTRAL, VOLT_VAR, Absence, ControllerResult
from coordinator.runtime.live import LiveSession
from scenarios.errors import counted, some_of

# A machine keeps up while it misses or delays less than this share of the periods.
SLOW_SHARE = 0.01


def online_verdict(
    task: Task, ledger: Ledger, session: LiveSession, periods: int, missed_periods: int
) -> Verdict:
    if not ledger.steps:
        return Verdict(exit_codes.FAILED, "", lost=None if session.started else session.lost)
    controllers = ledger.controllers()
    own = controllers[task.problem.settings.algorithm]
    sentences = ["The limits held throughout."]
    if own.collapsed_steps:
        sentences = [f"The voltage collapsed in {counted(own.collapsed_steps, 'step')}."]
    elif own.outside_s:
        depth = f"by up to {own.worst_excess_pu:.4f} pu"
        sentences = [f"A voltage was outside its limits for {duration(own.outside_s)}, {depth}."]
    compared = [
        f"{change} {title}"
        for name, title in ((CENTRAL, "the plant's optimum"), (VOLT_VAR, "Volt-VAr's"))
        if (change := _against(own, controllers[name]))
    ]
    if compared:
        sentences.append(f"The loss is {' and '.join(compared)}.")
    if absences := session.absences:
        sentences.append(f"Agents were lost: {some_of(map(_absence, absences))}.")
    if on_curve := max(step.fallback_inverters or 0 for step in ledger.steps):
        sentences.append(f"Up to {counted(on_curve, 'inverter')} fell back to Volt-VAr.")
    warnings = _slowness(session, periods, missed_periods)
    return Verdict(exit_codes.OK, " ".join(sentences), tuple(warnings))


def _against(own: ControllerResult, other: ControllerResult) -> str:
    if own.collapsed_steps or other.collapsed_steps or not other.loss_kwh:
        return ""
    percent = 100.0 * (own.loss_kwh / other.loss_kwh - 1.0)
    return f"{abs(percent):.2f} % {'above' if percent > 0 else 'below'}"


def _absence(each: Absence) -> str:
    until = "on" if each.back_s is None else f"to {each.back_s:g} s"
    return f"bus {each.bus!r} from {each.lost_s:g} s {until}"


def _slowness(session: LiveSession, periods: int, missed_periods: int) -> Iterator[str]:
    late_share = session.late_answers / max(periods * len(session.feeder.mesh), 1)
    if missed_periods > SLOW_SHARE * periods or late_share > SLOW_SHARE:
        yield (
            f"This machine cannot keep up with a period of {duration(session.period_s)}: it missed "
            f"{missed_periods:,} of {counted(periods + missed_periods, 'period')}, and "
            f"{late_share:.0%} of the agents' answers were late. Take a longer --period, or "
            "--engine sim."
        )
