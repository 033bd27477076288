"""The progress line and the summary."""

import shlex
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Self

from rich.console import Console
from rich.live import Live
from rich.table import Column, Table
from rich.text import Text

from coordinator.config.problem import Problem
from coordinator.config.settings import applies_to
from coordinator.report.style import controller_name
from coordinator.results.checks import Check
from coordinator.results.outcome import Run
from coordinator.results.result import Costs, FaultCounts, Result
from coordinator.results.track import TrackResult
from coordinator.runtime.changes import PLAN_NAME
from coordinator.runtime.progress import Progress
from protocol.control import Status
from protocol.sums import total
from scenarios.errors import counted, some_of

LOG_INTERVAL_S, REDRAW_S = 5.0, 0.2
# ADMM is slow after this many rounds, or after fewer that take long. A few hundred are usual.
SLOW_ROUNDS, USUAL_ROUNDS, SLOW_S = 1000, 400, 20.0
AT_STOPPING_TEST = "the stopping test is at work"
SETPOINTS_SHOWN, POSITIONS_SHOWN = 4, 12


def console(stderr: bool = False) -> Console:
    """A screen that reads no markup, since bus and file names are users' text."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)


class ProgressDisplay:
    """Shows progress: on a terminal in one line that is redrawn, and in a log now and then."""

    def __init__(self, advice: str) -> None:
        self._console, self._advice, self._due_s = console(stderr=True), advice, 0.0
        self._live = Live(
            console=self._console, auto_refresh=False, transient=True, redirect_stdout=False
        )

    def __enter__(self) -> Self:
        if self._console.is_terminal:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._live.stop()

    def show(self, text: str, elapsed_s: float) -> None:
        if elapsed_s < self._due_s:
            return
        self._due_s = elapsed_s + (REDRAW_S if self._console.is_terminal else LOG_INTERVAL_S)
        if self._console.is_terminal:
            self._live.update(Text(text, no_wrap=True), refresh=True)
        else:
            self._console.print(text)

    def advise(self, opening: str) -> None:
        """Say once how to be faster, if there is a way."""
        if self._advice:
            self._console.print(f"{opening} {self._advice}")
        self._advice = ""


class ProgressLine(ProgressDisplay):
    def __init__(self, problem: Problem) -> None:
        is_admm = applies_to("rho_u", problem.settings.algorithm)
        super().__init__("--algorithm sweep needs tens of round trips." if is_admm else "")
        self._bus_count, self._startup_s = len(problem.feeder.mesh), 0.0

    def __call__(self, progress: Progress) -> None:
        if progress.round or self._console.is_terminal:
            self.show(self._describe(progress), progress.elapsed_s)
        if not progress.started:
            self._startup_s = progress.elapsed_s
        solving_s = progress.elapsed_s - self._startup_s
        if progress.round > (USUAL_ROUNDS if solving_s > SLOW_S else SLOW_ROUNDS):
            self.advise("ADMM is slow here;")

    def _describe(self, progress: Progress) -> str:
        if not progress.started:
            return f"starting {self._bus_count} agents"
        flow = progress.flow
        state = "voltage collapse"
        if flow:
            state = f"V {flow.v_min_pu:.4f} to {flow.v_max_pu:.4f} pu  loss {flow.loss_kw:.5g} kW"
        residuals = f"residuals {progress.primal_residual:.1e} {progress.dual_residual:.1e}"
        doing = AT_STOPPING_TEST if progress.is_testing else residuals
        return f"round {progress.round:,}  {doing}  {state}"


def print_comparison(
    rows: Mapping[str, Mapping[str, str]],
    loadings_percent: Sequence[float | None],
    curtailed: Sequence[float],
    unit: str,
    bold: str,
    screen: Console,
) -> None:
    """Each controller's cells by their titles, and its loading and curtailment if any has them."""
    columns = {title: [row[title] for row in rows.values()] for title in next(iter(rows.values()))}
    if any(percent is not None for percent in loadings_percent):
        columns["loading %"] = ["-" if x is None else f"{x:.1f}" for x in loadings_percent]
    if any(curtailed):
        columns[f"curtailed {unit}"] = [f"{each:,.4f}" for each in curtailed]
    table = Table(Column(no_wrap=True), *(Column(x, justify="right") for x in columns), box=None)
    for name, *cells in zip(rows, *columns.values(), strict=True):
        table.add_row(controller_name(name), *cells, style="bold" if name == bold else None)
    # At its full width, however narrow the screen: a number that is cut short is a wrong one.
    table.width = screen.measure(table, options=screen.options.update_width(sys.maxsize)).maximum
    screen.print(table)
    screen.print(
        "Under the local policy each inverter covers its own bus's reactive load.", style="dim"
    )


def print_verdict(
    problem: Problem, result: Result | TrackResult, screen: Console, *more: str
) -> None:
    """Print the start of a summary: the headline and the message."""
    feeder = problem.feeder
    where = ", ".join((feeder.name, f"{len(feeder):,} buses", problem.settings.algorithm, *more))
    colour = "red" if result.exit_code else "green" if result.limits_held else "yellow"
    screen.print(Text.assemble(f"{where}: ", (result.headline, f"bold {colour}")))
    if finding := getattr(result, "finding", ""):
        screen.print(finding, style="bold")
    screen.print(result.message)


def print_summary(run: Run, screen: Console) -> None:
    problem, result, settings = run.problem, run.result, run.problem.settings
    print_verdict(problem, result, screen)
    points = dict(result.comparison)
    own = f"{settings.algorithm} + sweep" if result.polished else settings.algorithm
    if result.rounds or (not settings.algorithm_class.optimises and own not in points):
        points[own] = run.outcome.own.point
    titles = {"loss kW": "loss_kw", "lowest pu": "v_min_pu", "highest pu": "v_max_pu"}
    if settings.objective == "energy":
        titles["bought kW"] = "bought_kw"
    rows = {
        name: {
            t: "collapse" if p.loss_kw is None else f"{getattr(p, x):.4f}"
            for t, x in titles.items()
        }
        for name, p in points.items()
    }
    loadings = [point.max_loading_percent for point in points.values()]
    print_comparison(rows, loadings, [p.curtailed_kw for p in points.values()], "kW", own, screen)
    for line in (
        *_curtailment(result, settings.curtail),
        *_setpoints(result, settings.out),
        *_positions(result),
        *_effort(result),
        *(_describe_check(result.check) if result.check else ()),
    ):
        screen.print(line)
    source = problem.source
    replay = f"varmesh run {shlex.quote(source)} {settings.flags()}".strip() if source else None
    print_remarks(result, replay, screen)


def _describe_check(check: Check) -> Iterator[str]:
    solver = f"({check.solver}: {check.status})"
    if check.bounds_setpoints and check.inverter_error_kvar is not None:
        allowed = f"{check.tolerance_kvar:.2g} allowed"
        yield f"Mean setpoint error {check.inverter_error_kvar:.2g} kvar, {allowed} {solver}."
    elif check.loss_error is not None:
        yield f"The objective is {check.loss_error * 100:.2g} % from the central one {solver}."
    if check.relaxed_gap is not None:
        yield (
            f"If taps and capacitors could stand between their steps, the objective would be lower "
            f"by {100 * max(check.relaxed_gap, 0.0):.2g} % of the loss."
        )
    if found := check.opendss:
        yield (
            f"OpenDSS finds {found.loss_kw:.4f} kW and {found.v_min_pu:.4f} to "
            f"{found.v_max_pu:.4f} pu there; no voltage differs by over "
            f"{found.max_difference_pu:.0e} pu."
        )


def print_remarks(result: Result | TrackResult, replay: str | None, screen: Console) -> None:
    """Print the end of a summary: the faults, notes and warnings, and how to replay it."""
    if faults := describe_faults(result.faults):
        screen.print(faults)
    for note in result.notes:
        screen.print(f"Note: {note}")
    for warning in result.warnings:
        screen.print(f"Warning: {warning}", style="yellow")
    if changes := result.live_changes:
        listed = some_of([f"{each.text} at {each.at_s:.1f} s" for each in changes])
        screen.print(f"Changed while it ran: {listed}.")
        if not (out := result.settings["out"]):
            screen.print(f"--out DIR writes such changes to {PLAN_NAME}, for --faults.")
            return
        # Of two such flags the last counts, and that plan holds the earlier one.
        replay = replay and f"{replay} --faults {shlex.quote(str(Path(out) / PLAN_NAME))}"
    if replay:
        screen.print(f"Replay: {replay}", style="dim")


def describe_bytes(faults: FaultCounts) -> str:
    return f"{faults.payload_bytes:,} bytes of payload took {faults.bytes:,} on the links."


def describe_faults(faults: FaultCounts) -> str:
    counts = {
        "dropped": faults.dropped,
        "duplicated": faults.duplicated,
        "corrupted": faults.corrupted,
        "resent": faults.retransmitted,
        "rejected": faults.rejected,
    }
    listed = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
    sentences = [f"Of {faults.frames:,} frames: {listed}."] if listed else []
    if faults.overflowed:
        sentences.append(f"{faults.overflowed:,} of the dropped found a full queue.")
    if faults.restarts:
        sentences.append(f"Restarts: {faults.restarts}.")
    return " ".join(sentences)


def _curtailment(result: Result, allowed: bool) -> Iterator[str]:
    curtailed = sorted((b for b in result.buses if b.curtailed_kw), key=lambda b: -b.curtailed_kw)
    if curtailed:
        share = result.curtailed_kw / total(bus.p_kw + bus.curtailed_kw for bus in result.buses)
        shown = ", ".join(
            f"{b.curtailed_kw:,.4g} at {b.bus!r}" for b in curtailed[:SETPOINTS_SHOWN]
        )
        yield (
            f"Curtailed: {result.curtailed_kw:,.5g} kW, or {share * 100:.1f} % of the PV, by "
            f"{counted(len(curtailed), 'inverter')}. Most, in kW: {shown}."
        )
    elif allowed and result.status == Status.CONVERGED:
        yield "Nothing is curtailed."


def _setpoints(result: Result, out: str | None) -> Iterator[str]:
    idle_kw = result.comparison["none"].loss_kw
    if result.status == Status.CONVERGED and idle_kw and result.loss_kw is not None:
        saved_kw = idle_kw - result.loss_kw
        verb = "saved" if saved_kw >= 0 else "added"
        share = f"{abs(saved_kw) / idle_kw * 100:.1f} %"
        yield f"Loss {verb} against no control: {abs(saved_kw):.4g} kW, or {share}."
    table = "inverters.csv" if result.inverters else "buses.csv"
    inverters = [(each.name, each.q_kvar) for each in result.inverters]
    inverters = inverters or [(b.bus, b.q_kvar) for b in result.buses if b.headroom_kvar > 0]
    largest = sorted(inverters, key=lambda each: -abs(each[1]))[:SETPOINTS_SHOWN]
    if not largest:
        return
    shown = ", ".join(f"{q_kvar:+,.5g} at {name!r}" for name, q_kvar in largest)
    yield f"Largest setpoints in kvar, + to inject: {shown}."
    count = counted(len(inverters), "setpoint")
    if out:
        yield f"{Path(out) / table} has {'all' if len(inverters) > 2 else 'the'} {count}."
    elif len(largest) < len(inverters):
        yield f"--out DIR writes all {count} to {table}, and a report."


def _positions(result: Result) -> Iterator[str]:
    for title, positions in ("Taps", result.taps), ("Capacitors", result.capacitors):
        moves = [f"{x.name!r} {x.given_position} → {x.position}" for x in positions]
        if moves:
            yield f"{title}: {some_of(moves, POSITIONS_SHOWN)}."


def _effort(result: Result) -> Iterator[str]:
    if not result.rounds:
        return
    seconds = result.seconds
    processes = len({bus.pid for bus in result.buses} - {None})
    text = (
        f"{result.rounds:,} rounds, {result.messages:,} messages and {result.hops:,} hops "
        f"in {seconds.solve:.1f} s"
    )
    if processes:
        text += f"; {processes:,} processes started in {seconds.startup:.1f} s"
    yield f"{text}; {seconds.virtual:.4g} s of virtual time." if seconds.virtual else f"{text}."
    yield describe_bytes(result.faults)
    yield "The hops are the longest chain of messages that waited for one another."
    cost = result.cost or Costs()
    for name, part in ("The stopping test", cost.stopping), ("The sweep's polish", cost.polish):
        if part.messages:
            yield f"{name} took {part.messages:,} of the messages and {part.hops:,} of the hops."
