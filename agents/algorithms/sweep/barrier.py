"""The way back to a barrier's curve, on which a distance times its price is fixed."""

import math


def larger_by(difference: float, product: float) -> float:
    """The first of two positive numbers, given their difference and their product."""
    half = 0.5 * difference
    root = math.sqrt(half * half + product)
    return half + root if half > 0.0 else product / (root - half)
