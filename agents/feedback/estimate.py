"""What one bus believes of the gap between the grid and the model, filtered against noise.

The offset is a Kalman filter's state. It is averaged while the modelled voltage stands still, and
follows the meter when that moves, so a cloud meets no lag. An exact meter is taken as it is.
"""

import math
from typing import NamedTuple

# How far the offset may stray in a step: this share of the modelled voltage's move, and this much.
STRAY_SHARE, DRIFT_SQ = 0.1, 1e-4
# A reading this many standard deviations from the expected one is a change, such as a new load.
JUMP_DEVIATIONS = 4.0

# The slope goes this share of the way to what a large move shows.
SLOPE_GAIN = 0.7
# A move counts as large well beyond this much and this many times the noise.
SMALL_MOVE_SQ, SMALL_MOVE_DEVIATIONS = 0.01, 5.0
LEAST_SLOPE, MOST_SLOPE = -0.5, 3.0


class Estimate(NamedTuple):
    """It starts from the idle feeder, where wrong impedances cause no offset."""

    modelled_sq: float
    offset_sq: float = 0.0  # the real squared voltage less the modelled one
    slope: float = 0.0  # of the offset against the modelled one: 0.2 if lines are 20 % longer
    variance: float = math.inf  # of the offset
    noise_sq: float = 0.0  # its standard deviation after the last reading

    def modelled_sq_for(self, real_sq: float) -> float:
        return self.modelled_sq + (real_sq - self.modelled_sq - self.offset_sq) / (1.0 + self.slope)

    def carried_to(self, modelled_sq: float) -> "Estimate":
        """What to expect at another operating point."""
        move_sq = modelled_sq - self.modelled_sq
        return self._replace(
            modelled_sq=modelled_sq,
            offset_sq=self.offset_sq + self.slope * move_sq,
            variance=self.variance + (STRAY_SHARE * move_sq) ** 2 + DRIFT_SQ**2,
        )

    def moved_by(self, offset_sq: float, slope: float) -> "Estimate":
        return self._replace(offset_sq=self.offset_sq + offset_sq, slope=_sane(self.slope + slope))

    def updated(self, modelled_sq: float, measured_offset_sq: float, noise_pu: float) -> "Estimate":
        expected, move_sq = self.carried_to(modelled_sq), modelled_sq - self.modelled_sq
        surprise_sq = measured_offset_sq - expected.offset_sq
        noise_sq, variance = 2.0 * noise_pu, expected.variance
        if surprise_sq**2 > JUMP_DEVIATIONS**2 * (variance + noise_sq**2):
            variance = math.inf
        gain = 1.0 / (1.0 + noise_sq**2 / variance)

        shown = _sane(self.slope + surprise_sq / move_sq) if move_sq else self.slope
        small_sq = SMALL_MOVE_SQ + SMALL_MOVE_DEVIATIONS * noise_sq
        weight = SLOPE_GAIN * move_sq**2 / (move_sq**2 + small_sq**2)
        return Estimate(
            modelled_sq,
            expected.offset_sq + gain * surprise_sq,
            self.slope + weight * (shown - self.slope),
            gain * noise_sq**2,
            math.sqrt(gain) * noise_sq,
        )


def _sane(slope: float) -> float:
    return min(max(slope, LEAST_SLOPE), MOST_SLOPE)
