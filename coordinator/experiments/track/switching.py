"""What a move of a tap or a bank costs in one step of a track.

A move is paid for once, and saves for as long as the new position lasts. Nobody knows how long that
is, so it is taken to last as long as the old one has. One that has just moved thus needs a large
saving to move again, and nothing hunts.
"""

from dataclasses import replace

from scenarios.feeder import Feeder

USUAL_PRICE_KWH = 1.0
# Load and sun change within this time, so no position is expected to last longer.
LONGEST_STAY_S = 4 * 3600.0


class SwitchPrices:
    def __init__(self, price_kwh: float | None) -> None:
        self._price_kwh = USUAL_PRICE_KWH if price_kwh is None else price_kwh
        self._stays: dict[str, tuple[int, float]] = {}  # by key: a position, and for how long

    def priced(self, feeder: Feeder, step_s: float) -> Feeder:
        """The feeder with its steppers' prices for the next step."""
        steppers = []
        for bus_id, each in feeder.steppers:
            position, stay_s = self._stays.get(each.keys[0], (each.position, LONGEST_STAY_S))
            stay_s = step_s + (stay_s if position == each.position else 0.0)
            self._stays[each.keys[0]] = each.position, stay_s
            hours = max(min(stay_s, LONGEST_STAY_S), step_s) / 3600.0
            steppers.append((bus_id, each._replace(move_kw=self._price_kwh / hours)))
        return replace(feeder, steppers=tuple(steppers)) if steppers else feeder
