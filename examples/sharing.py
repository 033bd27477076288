"""Inverters that share the work of holding a voltage, by consensus with their neighbours.

This is leader-follower consensus on the use of reactive power, as within one coalition in Long,
Elliott and Kirschen, "Adaptive coalition formation-based coordinated voltage regulation in
distribution networks" (doi:10.1109/TPWRS.2021.3120195). It is simplified: the feeder is one
coalition, and any bus whose voltage is near a limit leads. Each bus holds a ratio, which is the
share of their range that its inverters use:

    ratio ← mean of its own and its neighbours' ratios + gain·period·(voltage back within the band)
"""

from typing import NamedTuple

from varmesh.plugins import Action, Controller, Inbox, Measurement, Parameter, total, wire


@wire
class Ratio(NamedTuple):
    share: float  # from −1, for absorbing all that it can, to 1


class Sharing(Controller):
    gain = Parameter(50.0, "The change of ratio per second, for each pu past the band.", at_least=0)
    margin_pu = Parameter(0.002, "How far the band lies inside the limits.", 0, 0.05)
    leak = Parameter(0.005, "The share of its ratio that a bus gives up per second.", 0, 1)
    oldest_s = Parameter(5.0, "An older message is not used.", at_least=0)

    _share = 0.0

    def step(self, measured: Measurement | None, inbox: Inbox) -> Action:
        fresh = (x for x in (inbox.parent, *inbox.children) if x and x.age_s <= self.oldest_s)
        shares = [self._share, *(heard.message.share for heard in fresh)]
        share = total(shares) / len(shares)
        if measured:
            change = self.gain * self._shortfall_pu(measured) - self.leak * share
            share += self.rules.period_s * change
        self._share = share = min(max(share, -1.0), 1.0)
        q_kvar = measured and [
            share * (each.q_max_kvar if share > 0 else -each.q_min_kvar)
            for each in measured.inverters
        ]
        return Action(q_kvar, Ratio(share), [Ratio(share)] * self.child_count)

    def _shortfall_pu(self, measured: Measurement) -> float:
        """How far the voltage would have to rise to be within the band. A neutral has no band."""
        if not self.has_parent:
            return 0.0
        voltages_pu = [each.v_pu for each in measured.phases if each.v_pu > 0.5] or [1.0]
        low_pu, high_pu = self.bus.v_min_pu + self.margin_pu, self.bus.v_max_pu - self.margin_pu
        return max(low_pu - min(voltages_pu), 0.0) - max(max(voltages_pu) - high_pu, 0.0)
