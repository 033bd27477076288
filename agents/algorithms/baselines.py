"""Policies that need no messages."""

from agents.algorithm import Algorithm
from protocol.control import Status
from protocol.sums import total


class NoControl(Algorithm):
    """Unity power factor: q = 0, or as near as the inverter's limits allow."""

    optimises = False

    async def solve(self) -> Status:
        self.q_kvar = total(each.clip(0.0) for each in self.bus.control_data)
        return Status.CONVERGED


class LocalPolicy(Algorithm):
    """Each inverter covers its own bus's reactive load, up to its headroom."""

    optimises = False

    async def solve(self) -> Status:
        self.q_kvar, self.shares = self.bus.local_setpoint_kvar, self.bus.local_shares
        return Status.CONVERGED
