"""Whether a bus can believe its meter."""

import math
from typing import NamedTuple

from agents.feedback.model_flow import Modelled
from agents.model.plausible import GAP_IMPEDANCES, MOST_DOUBT_SQ, is_absurd
from protocol.local import ABSURD, FROZEN, MISSING_READING, BusData
from protocol.measurement import Measurement

# A modelled voltage that has moved this far shows on any meter that works.
VISIBLE_MOVE_SQ = 1e-5


def allowed_gap_sq(bus: BusData, modelled: Modelled, is_substation: bool) -> float:
    """How much a wrong record of this bus's line can add to its parent's offset."""
    flow_kva = math.hypot(modelled.p_kw, modelled.q_kvar)
    if bus.measured:  # loads that are on no record may flow here
        flow_kva = max(flow_kva, math.hypot(bus.measured.p_kw, bus.measured.q_kvar))
    drop_sq = 2.0 * math.hypot(bus.r_pu_per_kw, bus.x_pu_per_kvar) * flow_kva
    return GAP_IMPEDANCES * drop_sq + MOST_DOUBT_SQ * (is_substation or bus.ratio_sq != 1.0)


class Meter(NamedTuple):
    """The last voltage that it showed, the modelled one when that was new, and the verdict."""

    v_pu: float = math.nan
    modelled_sq: float = math.nan
    offset_sq: float | None = None  # None if the reading is ignored
    ignored: str | None = None

    def read(
        self,
        measured: Measurement | None,
        modelled_sq: float,
        parent_offset_sq: float,
        doubt_sq: float,
        noise_pu: float,
    ) -> "Meter":
        if measured is None or math.isnan(measured.v_pu):
            return self._replace(offset_sq=None, ignored=MISSING_READING)
        v_pu = measured.v_pu
        # An exact meter on a steady feeder repeats itself too, and is right.
        repeated = v_pu == self.v_pu
        if repeated and (noise_pu or abs(modelled_sq - self.modelled_sq) > VISIBLE_MOVE_SQ):
            return self._replace(offset_sq=None, ignored=FROZEN)
        offset_sq = v_pu**2 - modelled_sq
        if is_absurd(v_pu, offset_sq - parent_offset_sq, doubt_sq, noise_pu):
            return self._replace(offset_sq=None, ignored=ABSURD)
        return Meter(v_pu, self.modelled_sq if repeated else modelled_sq, offset_sq)
