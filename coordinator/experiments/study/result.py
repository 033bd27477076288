"""What a study found, and its table for people."""

import html
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any

from coordinator.experiments.study.grid import StudyPlan
from coordinator.experiments.study.measure import RunRecord
from coordinator.results.display import as_frame

MAX_WARNINGS = 5
# The printed table's two lines of heading, by column of `study.csv`.
_MEDIANS = {
    "rounds": ("", "rounds"),
    "to_tolerance_s": ("seconds to", "tolerance"),
    "virtual_s": ("seconds", "to end"),
    "method_messages": ("messages", "method"),
    "stopping_messages": ("", "test"),
    "polish_messages": ("", "polish"),
    "method_hops": ("hops", "method"),
    "stopping_hops": ("", "test"),
    "polish_hops": ("", "polish"),
    "loss_kwh": ("lost kWh", "agents"),
    "volt_var_loss_kwh": ("", "Volt-VAr"),
    "central_loss_kwh": ("", "optimum"),
    "outside_s": ("seconds outside", "agents"),
    "volt_var_outside_s": ("", "Volt-VAr"),
    "worst_excess_pu": ("agents'", "worst pu"),
    "late_steps": ("late", "steps"),
    "payload_bytes": ("bytes", "payload"),
    "bytes": ("", "in all"),
}

Row = dict[str, Any]


@dataclass(frozen=True, repr=False)
class StudyResult:
    """The runs that ended, in the order of the grid. It prints as a table of medians."""

    feeder: str
    rows: tuple[Row, ...]  # as in `study.csv`
    history: tuple[Row, ...]  # as in `convergence.csv`
    planned_runs: int
    settings: dict[str, Any]  # as in `study.json`
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def varied(self) -> list[str]:
        return list(self.settings["vary"])

    def to_frame(self) -> Any:
        """`rows` as a pandas DataFrame."""
        names = list(self.rows[0]) if self.rows else [*self.varied, "seed"]
        return as_frame({name: [row[name] for row in self.rows] for name in names}).reset_index()

    def __repr__(self) -> str:
        verified = sum(row["verified"] for row in self.rows)
        checked = "" if all_online(self.rows) else f" and {verified} verified"
        lines = [
            f"{self.feeder}: {len(self.rows)} of {self.planned_runs} runs ended{checked}. "
            "Medians over the seeds, in virtual time:",
            *self._table(),
            *(f"Note: {note}" for note in self.notes),
            *(f"Warning: {warning}" for warning in self.warnings),
        ]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def _table(self) -> list[str]:
        groups = list(grouped(self.rows, self.varied).values())
        columns = [["", name, *(value_text(g[0][name]) for g in groups)] for name in self.varied]
        if not all_online(self.rows):
            columns.append(["", "verified", *map(_verified_text, groups)])
        polished = any(row.get("polished") for row in self.rows)
        columns += [
            [*heading, *(_median_text(row[key] for row in group) for group in groups)]
            for key, heading in _MEDIANS.items()
            if groups and key in groups[0][0] and (polished or not key.startswith("polish"))
        ]
        if any(row["not_applied"] for row in self.rows):
            columns.append(["", "not applied", *(group[0]["not_applied"] for group in groups)])
        padded = ([cell.rjust(max(map(len, column))) for cell in column] for column in columns)
        return ["  ".join(cells).rstrip() for cells in zip(*padded, strict=True)]


def all_online(rows: Sequence[Mapping[str, Any]]) -> bool:
    """Whether these runs are of controllers, which have nothing to verify."""
    return bool(rows) and all(row.get("periods") for row in rows)


def _verified_text(rows: Sequence[Mapping[str, Any]]) -> str:
    return "-" if all_online(rows) else f"{sum(row['verified'] for row in rows)} of {len(rows)}"


def gather(plan: StudyPlan, ended: Mapping[int, RunRecord]) -> StudyResult:
    rows, history, runs = [], [], []
    for index, (figures, errors, own_warnings, feeder_sha256) in sorted(ended.items()):
        place = {**plan.runs[index].varied, "seed": plan.runs[index].seed}
        rows.append(place | figures)
        history += [place | point._asdict() for point in errors]
        runs.append(place | {"feeder_sha256": feeder_sha256, "warnings": own_warnings})
    heard = Counter(warning for index in sorted(ended) for warning in ended[index].warnings)
    warnings = [f"In {n} of the runs: {text}" for text, n in heard.most_common(MAX_WARNINGS)]
    if len(heard) > MAX_WARNINGS:
        warnings.append(f"study.json has {len(heard) - MAX_WARNINGS} more.")
    name, record = plan.runs[0].feeder.name, {**plan.settings, "runs": runs}
    return StudyResult(
        name, tuple(rows), tuple(history), len(plan.runs), record, plan.notes, tuple(warnings)
    )


def grouped(rows: Iterable[Row], names: Sequence[str]) -> dict[tuple[str, ...], list[Row]]:
    """By the text of these columns, in the order of first appearance."""
    groups: dict[tuple[str, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(value_text(row[name]) for name in names), []).append(row)
    return groups


def value_text(value: Any) -> str:
    if isinstance(value, tuple):
        return " ".join(value)
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _median_text(values: Iterable[float | None]) -> str:
    """A run that never got there counts as the slowest."""
    middle = median(math.inf if value is None else value for value in values)
    if middle == math.inf:
        return "never"
    return f"{middle:,.0f}" if middle >= 100 else f"{middle:.3g}"
