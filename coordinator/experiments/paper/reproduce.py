"""Every file of `varmesh paper`, made in memory so that an interrupt leaves no mixed folder."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from coordinator.experiments.paper import figures, tables
from coordinator.experiments.paper.convergence import CLOSE_KVAR, DIVERGED_KVAR, settling_round
from coordinator.experiments.paper.draws import Quantities, measure_draw
from coordinator.experiments.paper.experiments import (
    ALL_CASES,
    EXPERIMENTS,
    PAPER_ADMM,
    ErrorCurve,
    Experiment,
    cost_curves,
    run_experiment,
)
from coordinator.experiments.paper.published import TABLES
from scenarios.cases import paper_case
from scenarios.files import csv_text

# The work of each part, counted in rounds of an experiment, so that progress is about even.
WORK_PER_DRAW, WORK_PER_COST_CASE = 1_000, 20_000

_COSTS_STEM = "messages-and-hops"
_FIGURE_STEMS = (*(each.file_stem for each in EXPERIMENTS), _COSTS_STEM)
_TABLE_STEMS = (*(each.file_stem for each in TABLES), "table-rounds")
FILE_NAMES = (
    *(f"{stem}.{suffix}" for stem in _FIGURE_STEMS for suffix in ("png", "csv")),
    *(f"{stem}.{suffix}" for stem in _TABLE_STEMS for suffix in ("csv", "md")),
)

Files = dict[str, str | bytes]
# Told what is being done, and how much work has ended since the last call. It may raise.
Advance = Callable[[str, int], None]


class Effort(NamedTuple):
    draws: int
    most_rounds: int
    cost_cases: tuple[int, ...]

    @property
    def experiments(self) -> list[Experiment]:
        return [each._replace(rounds=min(each.rounds, self.most_rounds)) for each in EXPERIMENTS]

    @property
    def work(self) -> int:
        return (
            WORK_PER_DRAW * self.draws * len(ALL_CASES)
            + WORK_PER_COST_CASE * len(self.cost_cases)
            + sum(experiment.rounds for experiment in self.experiments)
        )


FULL = Effort(draws=60, most_rounds=100_000, cost_cases=(3, 6, 7))
QUICK = Effort(draws=5, most_rounds=5_000, cost_cases=(3, 7))


class Reproduction(NamedTuple):
    files: Files
    entries: list[tables.TableEntry]


def reproduce(effort: Effort, advance: Advance) -> Reproduction:
    files, entries = _tables(effort.draws, advance)
    curves: dict[Experiment, list[ErrorCurve]] = {}
    for experiment in effort.experiments:
        stem = experiment.file_stem
        curves[experiment] = run_experiment(experiment, partial(advance, stem))
        files[f"{stem}.png"] = figures.convergence_png(experiment, curves[experiment])
        files[f"{stem}.csv"] = figures.convergence_csv(curves[experiment])
        if stem == PAPER_ADMM.file_stem:
            files |= _costs([c for c in curves[experiment] if c.case in effort.cost_cases], advance)
    return Reproduction(files | _settling_rounds(curves), entries)


def _tables(draw_count: int, advance: Advance) -> Reproduction:
    draws: dict[int, list[Quantities]] = {case: [] for case in ALL_CASES}
    for case, own in draws.items():
        for seed in range(draw_count):
            own.append(measure_draw(paper_case(case, seed)))
            advance(f"tables, case {case}", WORK_PER_DRAW)
    made = Reproduction({}, [])
    for table in TABLES:
        entries = tables.fill(table, draws)
        made.files[f"{table.file_stem}.csv"] = csv_text(tables.TableEntry._fields, entries)
        made.files[f"{table.file_stem}.md"] = tables.as_markdown(table, entries, draw_count)
        made.entries.extend(entries)
    return made


def _costs(paper_admm: Sequence[ErrorCurve], advance: Advance) -> Files:
    stem, curves = _COSTS_STEM, []
    for curve in paper_admm:
        curves += list(cost_curves(curve, partial(advance, stem, 0)))
        advance(stem, WORK_PER_COST_CASE)
    return {f"{stem}.png": figures.cost_png(curves), f"{stem}.csv": figures.cost_csv(curves)}


def _settling_rounds(curves: Mapping[Experiment, Sequence[ErrorCurve]]) -> Files:
    records, rows = [], []
    for experiment, own in curves.items():
        for step in experiment.steps:
            texts = dict.fromkeys(ALL_CASES, "")
            for case, _, d_kvar in (curve for curve in own if curve.step == step):
                settled, diverged = settling_round(d_kvar), bool(d_kvar[-1] == DIVERGED_KVAR)
                records.append((experiment.file_stem, case, step, len(d_kvar), settled, diverged))
                unsettled = "diverges" if diverged else f">{len(d_kvar):,}"
                texts[case] = unsettled if settled is None else f"{settled:,}"
            rows.append([f"{experiment.title}, {experiment.describe(step)}", *texts.values()])
    header = ("figure", "case", "step", "rounds_run", "settled_after_round", "diverged")
    return {
        "table-rounds.csv": csv_text(header, records),
        "table-rounds.md": f"## The round after which D stays under {CLOSE_KVAR} kvar\n\n"
        + tables.markdown_table(["case", *map(str, ALL_CASES)], rows),
    }
