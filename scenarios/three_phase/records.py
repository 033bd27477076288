"""What a three-phase operating point is reported as."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Phasors = NDArray[np.complex128]

DEFAULT_AMPS = 400.0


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
    rating_amps: float

    @property
    def by_default(self) -> bool:
        return self.rating_amps == DEFAULT_AMPS

    @property
    def rating(self) -> str:
        default = ", which is only OpenDSS's default" * self.by_default
        return f"its rating of {self.rating_amps:.4g} A{default}"
