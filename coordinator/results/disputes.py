"""The lines whose two ends kept disagreeing on the flow, which is where to look for a liar."""

from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean

from coordinator.results.result import DisputedLine
from protocol.control import Final
from protocol.local import NO_PARENT
from scenarios.errors import some_of
from scenarios.feeder import Feeder

# A gap counts from this share of the mean inverter's rating, and from this share of the widest gap.
LEAST_SHARE_OF_RATING, LEAST_SHARE_OF_WIDEST = 0.02, 0.25
# Ends that are not in step differ a little all the time, so a gap must be so many times theirs.
LEAST_TIMES_MEDIAN = 10.0
# On line, honest ends see a flow move up to this many periods apart, which a short run shows.
LAG_PERIODS = 16


def disputed_lines(
    feeder: Feeder, finals: Mapping[int, Final], is_online: bool
) -> tuple[DisputedLine, ...]:
    """The widest gap first."""
    lines = sorted(_gaps(feeder, finals), key=lambda line: -abs(line.gap_kvar))
    ratings_kva = [bus.rating_kva for bus in feeder.local_data if bus.rating_kva]
    if not (lines and ratings_kva):
        return ()
    usual_kvar = abs(lines[len(lines) // 2].gap_kvar) if len(lines) > 4 else 0.0
    least_kvar = max(
        LEAST_SHARE_OF_RATING * fmean(ratings_kva),
        LEAST_SHARE_OF_WIDEST * abs(lines[0].gap_kvar),
        LEAST_TIMES_MEDIAN * usual_kvar,
        max(map(_lag_kvar, finals.values())) if is_online else 0.0,
    )
    return tuple(line for line in lines if abs(line.gap_kvar) > least_kvar)


def dispute_warnings(lines: Sequence[DisputedLine]) -> list[str]:
    listed = some_of([f"{x.parent!r} – {x.bus!r} by {abs(x.gap_kvar):.2g} kvar" for x in lines])
    text = f"These lines' ends kept disagreeing on the flow, as beside a bus that lies: {listed}."
    return [text] if lines else []


def _lag_kvar(final: Final) -> float:
    largest_kvar = max(map(abs, final.flows_kvar), default=0.0)
    return LAG_PERIODS * largest_kvar / max(final.flow_rounds[-1], 1)


def _gaps(feeder: Feeder, finals: Mapping[int, Final]) -> Iterator[DisputedLine]:
    for parent_id, above in finals.items():
        child_ids, has_parent = (
            feeder.mesh.child_ids[parent_id],
            feeder.parent_ids[parent_id] != NO_PARENT,
        )
        for bus_id, kvar in zip(child_ids, above.flows_kvar[has_parent:], strict=False):
            below = finals.get(bus_id)
            # An end that stopped in another round has the mean of other rounds.
            if below and below.flows_kvar and below.flow_rounds == above.flow_rounds:
                names = feeder.buses[parent_id].name, feeder.buses[bus_id].name
                if abs(gap_kvar := kvar - below.flows_kvar[0]) < float("inf"):
                    yield DisputedLine(*names, gap_kvar)
