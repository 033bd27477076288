"""Part of a stored result, so reading it must not load numpy."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Confirmation:
    """OpenDSS's own power flow at some setpoints, in the voltages that the limits hold."""

    loss_kw: float
    v_min_pu: float
    v_max_pu: float
    breach_pu: float
    max_difference_pu: float  # from varmesh's
