"""The progress line and the summary."""

import shlex
from types import TracebackType
from typing import TYPE_CHECKING, Self

from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from coordinator.config.problem import Problem
from coordinator.results.result import FaultCounts, OperatingPoint, Result

if TYPE_CHECKING:
    from coordinator.results.track import TrackResult
    from coordinator.runtime.progress import Progress

# In a log, a line this often; on a terminal the line is redrawn.
LOG_INTERVAL_S = 5.0
SLOW_ROUNDS, SLOW_S = 1000, 20.0
_POLICY_NAMES = {"none": "no control", "local": "local policy", "central": "central optimum"}


def console(stderr: bool = False) -> Console:
    """Without markup, since bus and file names are users' text."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)


class ProgressLine:
    def __init__(self, problem: Problem) -> None:
        self._console = console(stderr=True)
        self._live = Live(
            console=self._console, auto_refresh=False, transient=True, redirect_stdout=False
        )
        self._bus_count = len(problem.feeder)
        self._may_suggest_sweep = problem.settings.algorithm in ("admm", "admm-async")
        self._log_at_s = self._startup_s = 0.0

    def __enter__(self) -> Self:
        if self._console.is_terminal:
            self._live.start()
        return self

    def __exit__(self, kind: type | None, error: object, trace: TracebackType | None) -> None:
        self._live.stop()

    def __call__(self, progress: "Progress") -> None:
        if self._console.is_terminal:
            self._live.update(Text(self._describe(progress), no_wrap=True), refresh=True)
        elif progress.round and progress.elapsed_s >= self._log_at_s:
            self._log_at_s = progress.elapsed_s + LOG_INTERVAL_S
            self._console.print(self._describe(progress))
        if not progress.started:
            self._startup_s = progress.elapsed_s
        solving_s = progress.elapsed_s - self._startup_s
        slow = progress.round > SLOW_ROUNDS or (progress.round and solving_s > SLOW_S)
        if self._may_suggest_sweep and slow:
            self._may_suggest_sweep = False
            self._console.print("ADMM is slow here; --algorithm sweep needs tens of round trips.")

    def _describe(self, progress: "Progress") -> str:
        if not progress.started:
            return f"starting {self._bus_count} agents"
        flow = progress.flow
        state = "voltage collapse"
        if flow:
            state = f"V {flow.v_min_pu:.4f} to {flow.v_max_pu:.4f} pu  loss {flow.loss_kw:.5g} kW"
        residuals = f"{progress.primal_residual:.1e} {progress.dual_residual:.1e}"
        return f"round {progress.round:,}  residuals {residuals}  {state}"


def print_summary(problem: Problem, result: Result, screen: Console) -> None:
    settings = problem.settings
    headline = result.status.value
    if settings.algorithm_class.optimises:
        headline += ", verified" if result.verified else ", not verified"
    where = f"{problem.feeder.name}, {len(problem.feeder):,} buses, {settings.algorithm}"
    colour = "bold green" if result.exit_code == 0 else "bold red"
    screen.print(Text.assemble(f"{where}: ", (headline, colour)))
    screen.print(result.message)
    if result.rounds:
        screen.print(_effort(result))
    screen.print(_comparison(result, settings.algorithm))
    check = result.check
    if check and check.inverter_error_kvar is not None:
        screen.print(
            f"Mean setpoint error {check.inverter_error_kvar:.2g} kvar, "
            f"{check.tolerance_kvar:.2g} allowed ({check.solver}: {check.status})."
        )
    source = problem.source
    replay = f"varmesh run {shlex.quote(source)} {settings.flags()}".strip() if source else None
    print_remarks(result, replay, screen)


def print_remarks(result: "Result | TrackResult", replay: str | None, screen: Console) -> None:
    """The end of a summary."""
    if faults := _describe_faults(result.faults):
        screen.print(faults)
    for note in result.notes:
        screen.print(f"Note: {note}")
    for warning in result.warnings:
        screen.print(f"Warning: {warning}", style="yellow")
    if replay:
        screen.print(f"Replay: {replay}", style="dim")


def _describe_faults(faults: FaultCounts) -> str:
    counts = {
        "dropped": faults.dropped,
        "duplicated": faults.duplicated,
        "corrupted": faults.corrupted,
        "resent": faults.retransmitted,
        "rejected": faults.rejected,
    }
    listed = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
    sentences = [f"Of {faults.frames:,} frames: {listed}."] if listed else []
    return " ".join(sentences + [f"Restarts: {faults.restarts}."] * bool(faults.restarts))


def _effort(result: Result) -> str:
    seconds = result.seconds
    processes = len({bus.pid for bus in result.buses} - {None})
    text = (
        f"{result.rounds:,} rounds, {result.messages:,} messages and {result.hops:,} hops "
        f"in {seconds.solve:.1f} s"
    )
    if processes:
        return f"{text}; {processes:,} processes started in {seconds.startup:.1f} s."
    return f"{text}; {seconds.virtual:.4g} s of virtual time." if seconds.virtual else f"{text}."


def _comparison(result: Result, algorithm: str) -> Table:
    points = {_POLICY_NAMES[name]: point for name, point in result.comparison.items()}
    if result.rounds:
        points[algorithm] = OperatingPoint(result.loss_kw, result.v_min_pu, result.v_max_pu)
    table = Table("", box=None)
    for title in ("loss kW", "lowest pu", "highest pu"):
        table.add_column(title, justify="right")
    for name, point in points.items():
        values = (point.loss_kw, point.v_min_pu, point.v_max_pu)
        table.add_row(name, *("collapse" if value is None else f"{value:.4f}" for value in values))
    return table
