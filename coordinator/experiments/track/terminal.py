"""The progress bar and the summary of tracking."""

import time
from pathlib import Path
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from agents.algorithm import IterativeAlgorithm
from coordinator.experiments.track.task import Task
from coordinator.report.terminal import (
    AT_STOPPING_TEST,
    LOG_INTERVAL_S,
    console,
    print_comparison,
    print_remarks,
    print_verdict,
)
from coordinator.results.outcome import StepNews
from coordinator.results.track import (
    ControllerResult,
    TrackResult,
)
from coordinator.runtime.session import Session
from protocol.sums import total
from scenarios.errors import counted

REDRAW_S = 0.2
# Once it has run this long, a profile that looks like taking this long gets advice.
ADVICE_AFTER_S, SLOW_S = 15.0, 900.0


class ProgressBar:
    """On a terminal a bar; in a log, a line now and then."""

    def __init__(self, task: Task) -> None:
        self._console = console(stderr=True)
        self._bar = Progress(
            BarColumn(bar_width=20),
            MofNCompleteColumn(),
            TimeRemainingColumn(),
            TextColumn("{task.description}", markup=False),
            console=self._console,
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            disable=not self._console.is_terminal,
        )
        self._profile = task.profile
        self._row = self._bar.add_task("starting the agents", total=len(task.profile))
        self._advice = _ways_to_be_faster(task)
        self._done = self._late = self._round = 0
        self._is_testing = False
        self._began_s = time.monotonic()
        self._due_s = self._began_s + (0.0 if self._console.is_terminal else LOG_INTERVAL_S)

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._console.is_terminal:
            self._bar.stop()

    def __call__(self, news: StepNews) -> None:
        progress = news.progress
        self._done, self._late, self._round = progress.step + 1, progress.late_steps, 0
        self._draw_if_due()

    def on_poll(self, session: Session) -> None:
        """Shows that a long step is alive."""
        if session.started and time.monotonic() >= self._due_s:
            self._round = session.trace.latest_round
            self._is_testing = session.traffic.is_testing
            self._draw_if_due()

    def _draw_if_due(self) -> None:
        now_s, steps = time.monotonic(), len(self._profile)
        if now_s < self._due_s:
            return
        text = f"{self._profile.labels[min(self._done, steps - 1)]}  {self._late:,} late"
        if self._round:
            text += f"  round {self._round:,}"
            text += f"  {AT_STOPPING_TEST}" if self._is_testing else ""
        if self._console.is_terminal:
            self._due_s = now_s + REDRAW_S
            self._bar.update(self._row, completed=self._done, description=text, refresh=True)
        else:
            self._due_s = now_s + LOG_INTERVAL_S
            self._console.print(f"{self._done:,} of {steps:,} steps  {text}")
        elapsed_s = now_s - self._began_s
        expected_s = elapsed_s * steps / (self._done + 1)
        if self._advice and elapsed_s > ADVICE_AFTER_S and expected_s > SLOW_S:
            self._console.print(
                f"At this pace it takes {_span(expected_s)} or more. Faster: {self._advice}. "
                "Ctrl-C keeps the steps so far."
            )
            self._advice = ""


def _ways_to_be_faster(task: Task) -> str:
    settings = task.problem.settings
    ways = {
        "--algorithm sweep": issubclass(settings.algorithm_class, IterativeAlgorithm),
        "--engine sim": settings.engine != "sim",
        "fewer --hours or a longer --step": task.profile_settings.profile is None,
    }
    return ", ".join(way for way, helps in ways.items() if helps)


def print_summary(task: Task, result: TrackResult, screen: Console) -> None:
    print_verdict(task.problem, result, screen, result.profile)
    if result.steps:
        totals = result.controllers.values()
        more = [x.max_loading_percent for x in totals], [x.curtailed_kwh for x in totals]
        rows = {name: _cells(each) for name, each in result.controllers.items()}
        print_comparison(rows, *more, "kWh", result.algorithm, screen)
        screen.print(_effort(result))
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
        "lowest pu": "-" if totals.v_min_pu is None else f"{totals.v_min_pu:.4f}",
        "highest pu": "-" if totals.v_max_pu is None else f"{totals.v_max_pu:.4f}",
        "outside": _span(totals.outside_s) if totals.outside_steps else "never",
        "by pu": "collapse" if totals.collapsed_steps else depth,
    }


def _effort(result: TrackResult) -> str:
    series, seconds = result.series, result.seconds
    text = (
        f"{counted(result.steps, 'step')} over {_span(total(series.duration_s))}, "
        f"{result.late_steps:,} late, with {counted(result.messages, 'message')}; "
        f"computed in {_span(seconds.solve + seconds.compare)}."
    )
    if result.median_warm_rounds:
        text += (
            f"\nRounds: {series.rounds[0]:,} in the first step, then a median of "
            f"{result.median_warm_rounds:,g} and at most {max(series.rounds[1:]):,}."
        )
    if slowest_s := max(series.decision_s):
        text += f"\nThe longest a step took the agents was {_span(slowest_s)}."
    if result.outside_while_deciding_s:
        text += (
            " While they decided, the old setpoints left a bus outside its limits for a further "
            f"{_span(result.outside_while_deciding_s)}."
        )
    return text


def _span(seconds: float) -> str:
    if seconds < 120.0:
        return f"{seconds:.3g} s"
    return f"{seconds / 60:.3g} min" if seconds < 10_800.0 else f"{seconds / 3600:,.1f} h"
