"""Which voltages a meter that works can show."""

LOWEST_V_PU, HIGHEST_V_PU = 0.5, 1.5
# Neighbours' offsets may differ by about 0.02 pu, by this many times the noise, and by what their
# line causes if its impedance is wrong by this many times the one on record.
GAP_SQ, GAP_DEVIATIONS, GAP_IMPEDANCES = 0.04, 8.0, 4.0
# About 0.1 pu, which is also how far from the record a substation's voltage or a tap may be set.
MOST_DOUBT_SQ = 0.2


def is_absurd(v_pu: float, gap_sq: float, doubt_sq: float, noise_pu: float) -> bool:
    """`gap_sq` is how far the reading is from what the parent's and the record lead to."""
    allowed_sq = min(doubt_sq, MOST_DOUBT_SQ) + GAP_SQ + GAP_DEVIATIONS * 2.0 * noise_pu
    return not LOWEST_V_PU <= v_pu <= HIGHEST_V_PU or abs(gap_sq) > allowed_sq
