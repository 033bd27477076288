"""The shape that every algorithm has."""

from abc import ABC, abstractmethod
from typing import ClassVar

from agents.model.neighbourhood import Neighbourhood
from protocol.control import Status
from protocol.local import BusData, Rules


class Algorithm(ABC):
    """One bus's part in a distributed solve.

    The object lives as long as its agent. `solve` is called anew for each set of measurements and
    after any agent restarts, and may be abandoned at any `await`. So it may warm-start from what
    it kept, but must not assume that its neighbours kept anything.
    """

    models: ClassVar[tuple[str, ...]] = ("lindistflow",)
    # False for fixed policies, which are not expected to pass the check.
    optimises: ClassVar[bool] = True
    # False: checked against the optimum without voltage limits.
    holds_limits: ClassVar[bool] = True
    # True: the agents themselves end as `infeasible`, and can soften the limits.
    detects_infeasibility: ClassVar[bool] = False
    # True: minimises the voltage weights and inverter prices as well as the loss.
    weighs_preferences: ClassVar[bool] = False
    # False: rounds are not in step, so results depend on timing and there is no barrier.
    synchronous: ClassVar[bool] = True
    # The messages whose `q_kvar` field a lying bus falsifies.
    beliefs: ClassVar[tuple[type, ...]] = ()

    def __init__(
        self, bus: BusData, rules: Rules, net: Neighbourhood, memory: tuple[float, ...]
    ) -> None:
        # Replaced between solves, and its voltage weight may change in `end_round`.
        self.bus = bus
        self.rules = rules
        self.net = net
        # What `remember` returned in an earlier run; empty for a cold start.
        self.memory = memory
        # The agent clips this to the headroom before anything uses it.
        self.q_kvar = 0.0

    @abstractmethod
    async def solve(self) -> Status:
        """Bring `q_kvar` to its final value. All agents of a tree return the same status."""

    def residuals(self) -> tuple[float, float]:
        """This bus's primal and dual residual in the last round, for the progress report."""
        return 0.0, 0.0

    def remember(self) -> tuple[float, ...]:
        """A few numbers from which a later run can start warm."""
        return ()
