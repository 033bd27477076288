"""Where to draw each bus of a forest, so that no lines cross and the drawing fills a wide frame.

A tree is cut into runs, each following the longest way on. A run is a row, with one column for each
line from the substation, and lies just clear of the runs already drawn on its side of the trunk.
A long, thin drawing is then folded like a snake, and a short, bushy one is turned on its side.
A feeder whose source has coordinates is drawn as a map instead.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

from protocol.local import NO_PARENT
from scenarios.feeder import Feeder

FRAME_ASPECT = 3.0
MAX_UNFOLDED_COLUMNS = 60
MAX_UNTURNED_ROWS = 40
GAP_ROWS = 2
MIN_PLACED_SHARE = 0.5
# A map is this many cells across, times the root of its buses, which sets the size of their marks.
MAP_CELLS_PER_ROOT = 4

Point = tuple[float, float]


@dataclass(frozen=True)
class TreeLayout:
    points: list[Point]  # in bus order; y grows downward
    wires: list[list[Point]]
    columns: int
    rows: int
    lines: dict[int, list[Point]]  # for each bus but the substations, the wire from its parent
    is_map: bool = False


def _drawn(points: list[Point], wires: list[list[Point]], columns: int, rows: int) -> TreeLayout:
    bus_at, lines = {point: bus_id for bus_id, point in enumerate(points)}, {}
    for wire in wires:
        stops = [i for i, point in enumerate(wire) if point in bus_at]
        for first, last in pairwise(stops):
            lines[bus_at[wire[last]]] = wire[first : last + 1]
    return TreeLayout(points, wires, columns, rows, lines)


def _as_map(feeder: Feeder) -> TreeLayout | None:
    """The feeder at its coordinates, if most buses have some. The rest stand at a neighbour."""
    known = {
        i: feeder.coordinates[x.name]
        for i, x in enumerate(feeder.buses)
        if x.name in feeder.coordinates
    }
    if len(known) < MIN_PLACED_SHARE * len(feeder) or len(set(known.values())) < 2:
        return None
    fed = [
        (i, feeder.parent_ids[i]) for i in feeder.downward_ids if feeder.parent_ids[i] != NO_PARENT
    ]
    for bus_id, other_id in (*fed, *((up, i) for i, up in reversed(fed)), *fed):
        if bus_id not in known and other_id in known:
            known[bus_id] = known[other_id]
    xs, ys = zip(*known.values(), strict=True)
    width, height, top, left = max(xs) - min(xs), max(ys) - min(ys), max(ys), min(xs)
    is_in_degrees = max(width, height) < 2.0 and max(map(abs, xs)) <= 180 and 2.0 < abs(top) < 90
    squeeze = math.cos(math.radians(top)) if is_in_degrees else 1.0
    unit = max(squeeze * width, height) / (MAP_CELLS_PER_ROOT * math.sqrt(len(feeder)))
    if len(known) < len(feeder) or not 0.0 < unit < math.inf:
        return None
    places = (known[bus_id] for bus_id in range(len(feeder)))
    points = [
        (round(squeeze * (x - left) / unit, 4), round((top - y) / unit, 4)) for x, y in places
    ]
    lines = {bus_id: [points[parent_id], points[bus_id]] for bus_id, parent_id in fed}
    columns, rows = (1 + math.ceil(max(values)) for values in zip(*points, strict=True))
    return TreeLayout(points, list(lines.values()), columns, rows, lines, is_map=True)


def longest_runs(feeder: Feeder) -> list[list[int]]:
    """Every bus in one run. A run comes before those that branch off it, the farthest first."""
    heights = [0] * len(feeder)
    for bus_id in reversed(feeder.downward_ids):
        if (parent_id := feeder.parent_ids[bus_id]) != NO_PARENT:
            heights[parent_id] = max(heights[parent_id], heights[bus_id] + 1)
    runs, heads = [], list(reversed(feeder.substation_ids))
    while heads:
        run = [heads.pop()]
        while children := sorted(feeder.child_ids[run[-1]], key=lambda i: -heights[i]):
            run.append(children[0])
            heads.extend(children[1:])
        runs.append(run)
    return runs


def lay_out(feeder: Feeder) -> TreeLayout:
    if found := _as_map(feeder):
        return found
    runs = longest_runs(feeder)
    cells = _stack_trees(feeder, runs)
    wires = []
    for run in runs:
        wire = [cells[bus_id] for bus_id in run]
        if (parent_id := feeder.parent_ids[run[0]]) != NO_PARENT:
            wire = [cells[parent_id], (cells[parent_id][0], wire[0][1]), *wire]
        wires.append(wire)
    columns, rows = (1 + max(values) for values in zip(*cells, strict=True))
    if rows > max(2 * columns, MAX_UNTURNED_ROWS):
        turned: list[list[Point]] = [[(y, x) for x, y in wire] for wire in wires]
        return _drawn([(y, x) for x, y in cells], turned, rows, columns)
    folds = round(math.sqrt(columns / (FRAME_ASPECT * (rows + GAP_ROWS))))
    folds = max(folds, 1) if columns > MAX_UNFOLDED_COLUMNS else 1
    snake = _Snake(math.ceil(columns / folds), rows)
    return _drawn(
        [snake.point(cell) for cell in cells],
        [snake.wire(wire) for wire in wires],
        snake.columns,
        folds * (rows + GAP_ROWS) - GAP_ROWS,
    )


def _stack_trees(feeder: Feeder, runs: list[list[int]]) -> list[tuple[int, int]]:
    """Each bus's column and row, with the trees one below the other."""
    trees: list[list[list[int]]] = []
    for run in runs:
        if feeder.parent_ids[run[0]] == NO_PARENT:
            trees.append([])
        trees[-1].append(run)
    cells, top = [(0, 0)] * len(feeder), 0
    for tree in trees:
        placed = _place_tree(feeder, tree)
        rows = [row for _, row in placed.values()]
        shift = top - min(rows)
        for bus_id, (column, row) in placed.items():
            cells[bus_id] = (column, row + shift)
        top = max(rows) + shift + GAP_ROWS
    return cells


def _place_tree(feeder: Feeder, runs: list[list[int]]) -> dict[int, tuple[int, int]]:
    trunk, *branches = runs
    placed = {bus_id: (column, 0) for column, bus_id in enumerate(trunk)}
    # For each side of the trunk, how many rows are taken in each column.
    taken = {1: [0] * len(trunk), -1: [0] * len(trunk)}
    for run in branches:
        first, parent_row = placed[feeder.parent_ids[run[0]]]
        span = slice(first + 1, first + 1 + len(run))
        sides = (1, -1) if parent_row == 0 else (1 if parent_row > 0 else -1,)
        depth, side = min((1 + max(abs(parent_row), *taken[s][span]), s) for s in sides)
        taken[side][span] = [depth] * len(run)
        # Its stem takes room too.
        taken[side][first] = max(taken[side][first], depth)
        placed.update({bus_id: (first + 1 + i, side * depth) for i, bus_id in enumerate(run)})
    return placed


@dataclass(frozen=True)
class _Snake:
    """Every second stretch is turned half round, so that the bends nest."""

    columns: int
    rows: int

    def point(self, cell: tuple[int, int]) -> Point:
        (stretch, column), row = divmod(cell[0], self.columns), cell[1]
        if stretch % 2:
            column, row = self.columns - 1 - column, self.rows - 1 - row
        return column, stretch * (self.rows + GAP_ROWS) + row

    def wire(self, cells: list[tuple[int, int]]) -> list[Point]:
        points = [self.point(cells[0])]
        for before, cell in pairwise(cells):
            x, y = self.point(cell)
            if cell[0] // self.columns != before[0] // self.columns:
                last_y = points[-1][1]
                bend_x = x + (y - last_y) / 4 * (1 if x else -1)
                points += [(bend_x, last_y), (bend_x, y)]
            points.append((x, y))
        return points
