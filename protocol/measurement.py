"""What one bus can measure: its voltage, the flows on its own lines, and its inverters' powers."""

from collections.abc import Sequence
from operator import mul
from typing import NamedTuple

from protocol.sums import total

NEUTRAL_PU = 0.25  # a node below this is a neutral


class PhaseReading(NamedTuple):
    """One node of a bus. A balanced bus has a single one, numbered 0, with the total powers."""

    phase: int
    v_pu: float  # to ground
    angle_deg: float  # from the bus's first node
    # What arrives here over the line from the parent.
    p_kw: float
    q_kvar: float
    # The kW and kvar that enter the line to each child.
    onward: tuple[tuple[float, float], ...] = ()
    # Behind a regulator that acts: what its relay sees, and the two ends of its band.
    relay_pu: tuple[float, float, float] | None = None


class InverterReading(NamedTuple):
    p_kw: float
    q_kvar: float
    v_pu: float  # the mean across its phases, per its own rated voltage
    # What it could give now: its real power, and its range of kvar at `p_kw`.
    available_kw: float = 0.0
    q_min_kvar: float = 0.0
    q_max_kvar: float = 0.0


class Measurement(NamedTuple):
    """The meter of one bus, with the present setpoints applied."""

    # What enters the line that feeds the bus, over all phases. A substation's is all it supplies.
    p_kw: float
    q_kvar: float
    # At the two ends of that line: the mean of the voltages that the limits hold, or 0 without any.
    v_pu: float
    v_parent_pu: float
    phases: tuple[PhaseReading, ...] = ()
    inverters: tuple[InverterReading, ...] = ()
    # The regulators that feed the bus and its switched banks, as tap:NAME and capacitor:NAME.
    positions: tuple[tuple[str, int], ...] = ()
    # On three phases, the voltage to ground at the parent's end, for each of the parent's nodes.
    parent_phases_pu: tuple[float, ...] = ()

    def with_errors(self, errors_pu: Sequence[float], parent_error_pu: float) -> "Measurement":
        """The measurement with each phase's voltage, and the parent's, off by this much."""
        mean_pu = total(errors_pu) / len(errors_pu)
        # A neutral's few volts are read on a range of their own.
        scales = (1.0 if each.v_pu > NEUTRAL_PU else each.v_pu for each in self.phases)
        phases = zip(self.phases, map(mul, errors_pu, scales), strict=True)
        return self._replace(
            v_pu=self.v_pu + mean_pu,
            v_parent_pu=self.v_parent_pu + parent_error_pu,
            parent_phases_pu=tuple(each + parent_error_pu for each in self.parent_phases_pu),
            phases=tuple(each._replace(v_pu=each.v_pu + error_pu) for each, error_pu in phases),
            inverters=tuple(each._replace(v_pu=each.v_pu + mean_pu) for each in self.inverters),
        )
