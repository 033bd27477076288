"""What an operating point is reported as, beside its buses."""

from dataclasses import dataclass
from typing import NamedTuple

DEFAULT_AMPS = 400.0
# A line counts as overloaded above this share of its rating.
OVERLOADED_PERCENT = 100.01


@dataclass(frozen=True)
class NodeVoltage:
    bus: str
    phase: int  # OpenDSS's number of the node
    v_pu: float  # to ground
    angle_deg: float
    # What the limits hold: `v_pu`, or the voltage to `to_phase` where the bus has no ground.
    # None for a neutral.
    held_pu: float | None = None
    to_phase: int = 0

    @property
    def label(self) -> str:
        return f"{self.bus}.{self.phase}" + (f"-{self.to_phase}" if self.to_phase else "")


@dataclass(frozen=True)
class InverterOutput:
    name: str
    bus: str
    p_kw: float
    q_kvar: float
    available_kw: float
    rating_kva: float


class Loading(NamedTuple):
    """A line or transformer, at its worst phase."""

    name: str
    bus_id: int
    percent: float
    rating_amps: float  # 0 on a balanced feeder

    @property
    def by_default(self) -> bool:
        return self.rating_amps == DEFAULT_AMPS

    @property
    def rating(self) -> str:
        text = f"its rating of {self.rating_amps:.4g} A" if self.rating_amps else "its rating"
        return f"{text}, which is only OpenDSS's default" if self.by_default else text


@dataclass(frozen=True)
class Confirmation:
    """OpenDSS's own power flow at some setpoints, in the voltages that the limits hold."""

    loss_kw: float
    v_min_pu: float
    v_max_pu: float
    breach_pu: float
    max_difference_pu: float  # from varmesh's
