"""The progress bar and the summary of tracking."""

import time
from pathlib import Path

from rich.console import Console

from agents.algorithm import IterativeAlgorithm
from coordinator.experiments.track.task import Task
from coordinator.report.style import duration, move_cells
from coordinator.report.terminal import (
    AT_STOPPING_TEST,
    LOG_INTERVAL_S,
    ProgressDisplay,
    describe_bytes,
    print_comparison,
    print_remarks,
    print_verdict,
)
from coordinator.results.outcome import StepNews
from coordinator.results.track import (
    ControllerResult,
    TrackResult,
)
from coordinator.runtime.live import LiveSession
from coordinator.runtime.session import Session
from protocol.sums import total
from scenarios.errors import counted

BAR_CELLS = 20
# Once it has run this long, a profile that looks like taking this long gets advice.
ADVICE_AFTER_S, SLOW_S = 15.0, 900.0


class ProgressBar(ProgressDisplay):
    def __init__(self, task: Task) -> None:
        ways = _ways_to_be_faster(task)
        super().__init__(f"Faster: {ways}. Ctrl-C keeps the steps so far." if ways else "")
        self._labels, self._began_s = task.profile.labels, time.monotonic()
        self._done = self._late = 0
        self._due_s = 0.0 if self._console.is_terminal else LOG_INTERVAL_S

    def __call__(self, news: StepNews) -> None:
        self._done, self._late = news.progress.step + 1, news.progress.late_steps
        self.on_poll(None)

    def on_poll(self, session: Session | None) -> None:
        """Show the steps so far and, within a step, that it is alive."""
        elapsed_s, steps, done = time.monotonic() - self._began_s, len(self._labels), self._done
        if elapsed_s < self._due_s:
            return
        expected_s = elapsed_s * steps / (done + 1)
        label = self._labels[min(done, steps - 1)]
        text = f"{done:,} of {steps:,} steps  {label}  {self._late:,} late"
        if self._console.is_terminal:
            bar = ("━" * (BAR_CELLS * done // steps)).ljust(BAR_CELLS, "·")
            left = f"{duration(round(elapsed_s * (steps - done) / done))} left  " if done else ""
            text = (
                f"{bar}  {left}{text}" if not session or session.started else "starting the agents"
            )
        if isinstance(session, LiveSession):
            text += f"  period {session.period + 1:,}"
        elif session and (rounds := session.round_log.latest_round):
            text += f"  round {rounds:,}  {AT_STOPPING_TEST if session.traffic.is_testing else ''}"
        self.show(text.rstrip(), elapsed_s)
        if elapsed_s > ADVICE_AFTER_S and expected_s > SLOW_S:
            self.advise(f"At this pace it takes {duration(expected_s)} or more.")


def _ways_to_be_faster(task: Task) -> str:
    settings = task.problem.settings
    ways = {
        "a longer --period": settings.is_online and settings.engine == "sim",
        "--algorithm sweep": issubclass(settings.algorithm_class, IterativeAlgorithm),
        "--engine sim": settings.engine != "sim",
        "fewer --hours or a longer --step": task.profile_settings.profile is None,
    }
    return ", ".join(way for way, helps in ways.items() if helps)


def print_summary(task: Task, result: TrackResult, screen: Console) -> None:
    print_verdict(task.problem, result, screen, result.profile)
    if result.steps:
        totals = result.shown_controllers.values()
        more = [x.max_loading_percent for x in totals], [x.curtailed_kwh for x in totals]
        rows = {
            name: _cells(each) | move_cells(each, totals)
            for name, each in result.shown_controllers.items()
        }
        print_comparison(rows, *more, "kWh", result.algorithm, screen)
        screen.print(_effort(result))
        if result.messages:
            screen.print(describe_bytes(result.faults))
        screen.print(_where_setpoints_are(task))
    print_remarks(result, task.command(), screen)


def _where_setpoints_are(task: Task) -> str:
    if out := task.problem.settings.out:
        return f"Every inverter's setpoints are in {Path(out) / 'setpoints.csv'}."
    return "--out DIR writes every inverter's setpoints."


def _cells(totals: ControllerResult) -> dict[str, str]:
    depth = f"{totals.worst_excess_pu:.4f}" if totals.outside_steps else "-"
    return {
        "lost kWh": f"{totals.loss_kwh:,.4f}",
        "bought kWh": f"{totals.bought_kwh or 0:,.1f}",
        "lowest pu": "-" if totals.v_min_pu is None else f"{totals.v_min_pu:.4f}",
        "highest pu": "-" if totals.v_max_pu is None else f"{totals.v_max_pu:.4f}",
        "outside": duration(totals.outside_s) if totals.outside_steps else "never",
        "by pu": "collapse" if totals.collapsed_steps else depth,
    }


def _effort(result: TrackResult) -> str:
    series, seconds = result.series, result.seconds
    if result.period_s:
        return (
            f"{counted(result.periods, 'period')} of {duration(result.period_s)}, with "
            f"{counted(result.messages, 'message')}; computed in "
            f"{duration(seconds.solve + seconds.compare)}."
        )
    text = (
        f"{counted(result.steps, 'step')} over {duration(total(series.duration_s))}, "
        f"{result.late_steps:,} late, with {counted(result.messages, 'message')}; "
        f"computed in {duration(seconds.solve + seconds.compare)}."
    )
    if result.median_warm_rounds:
        text += (
            f"\nRounds: {series.rounds[0]:,} in the first step, then a median of "
            f"{result.median_warm_rounds:,g} and at most {max(series.rounds[1:]):,}."
        )
    if slowest_s := max(series.decision_s):
        text += f"\nThe longest a step took the agents was {duration(slowest_s)}."
    if result.outside_while_deciding_s:
        text += (
            " While they decided, the old setpoints left a bus outside its limits for a further "
            f"{duration(result.outside_while_deciding_s)}."
        )
    return text
