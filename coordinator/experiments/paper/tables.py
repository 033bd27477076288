"""Each published value beside the median and range of our draws."""

from collections.abc import Iterable, Mapping, Sequence
from statistics import median
from typing import NamedTuple

from coordinator.experiments.paper.draws import LABELS, Quantities
from coordinator.experiments.paper.published import PublishedTable


class TableEntry(NamedTuple):
    case: int
    quantity: str
    paper: str
    draws: int  # those that have this quantity
    median: float
    lowest: float
    highest: float
    within: bool


def compare(case: int, quantity: str, paper: str, values: Sequence[float]) -> TableEntry:
    """The paper's value is within the range if some number in the range rounds to it."""
    digits = len(paper.partition(".")[2])
    lowest, highest = min(values), max(values)
    within = round(lowest, digits) <= float(paper) <= round(highest, digits)
    return TableEntry(case, quantity, paper, len(values), median(values), lowest, highest, within)


def fill(table: PublishedTable, draws: Mapping[int, Sequence[Quantities]]) -> list[TableEntry]:
    entries = []
    for case, row in table.rows.items():
        for quantity, paper in zip(table.quantities, row.split(), strict=True):
            values = (getattr(draw, quantity) for draw in draws[case])
            entries.append(compare(case, quantity, paper, [v for v in values if v is not None]))
    return entries


def as_markdown(table: PublishedTable, entries: Sequence[TableEntry], draw_count: int) -> str:
    rows = [
        [str(case), *(_describe(entry, draw_count) for entry in entries if entry.case == case)]
        for case in table.rows
    ]
    return (
        f"## {table.title}\n\n"
        f"The paper's value, then our median and range over {draw_count} draws. "
        "✓ marks a value within the range, and ✗ one outside it.\n\n"
        + markdown_table(["case", *(LABELS[name] for name in table.quantities)], rows)
    )


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


def _describe(entry: TableEntry, draw_count: int) -> str:
    paper = f"{entry.paper} ✓" if entry.within else f"**{entry.paper} ✗**"
    fewer = f", {entry.draws} draws" if entry.draws < draw_count else ""
    return f"{paper} {entry.median:.3f} ({entry.lowest:.3f}–{entry.highest:.3f}{fewer})"
