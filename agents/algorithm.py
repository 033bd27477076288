"""The shape that every algorithm has. `varmesh.plugins` offers it to their authors."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from agents.method import Method
from agents.model.neighbourhood import Neighbourhood
from agents.model.site import Site, site_of
from agents.model.survey import Survey, take_survey
from protocol.control import Status
from protocol.local import BusData, Rules
from protocol.sums import total
from protocol.three_phase import Shares


class MistakeError(Exception):
    """An algorithm has broken the rules of this module. The text is that of a `Mistake`."""

    def __init__(
        self, text: str, round_number: int | None = None, neighbour_id: int | None = None
    ) -> None:
        super().__init__(text)
        self.round_number, self.neighbour_id = round_number, neighbour_id


class Algorithm(Method, ABC):
    """One bus's part in a distributed solve.

    The object lives as long as its agent. `solve` is called anew for each set of measurements and
    after any agent restarts, and may be abandoned at any `await`. So it may warm-start from what
    it kept, but must not assume that its neighbours kept anything.
    """

    def __init__(
        self, bus: BusData, rules: Rules, net: Neighbourhood, memory: tuple[float, ...]
    ) -> None:
        # Replaced between solves, and its voltage weight may change in `end_round`.
        self.bus = bus
        self.rules = rules
        self.net = net
        # What `remember` returned in an earlier run; empty for a cold start.
        self.memory = memory
        self.q_kvar = 0.0  # of the whole bus
        # The real power that the inverter gives up, where `rules.curtail` allows that.
        self.curtailed_kw = 0.0
        self.positions: tuple[int, ...] = ()  # one for each of `bus.steppers`
        self._shares: Shares = ()

    @property
    def shares(self) -> Shares:
        """On three phases, each inverter's curtailed kW and kvar. Setting them sets both totals.

        Whatever the totals differ by from these is divided among the inverters by their room.
        """
        return self._shares

    @shares.setter
    def shares(self, shares: Shares) -> None:
        self._shares = shares
        if (count := len(self.bus.phases.inverters) if self.bus.phases else 0) and len(shares):
            if len(shares) != count:
                raise MistakeError(f"`shares` needs a pair for each of the bus's {count} inverters")
            self._shares = tuple((float(kw), float(q_kvar)) for kw, q_kvar in shares)
            self.curtailed_kw, self.q_kvar = map(total, zip(*self._shares, strict=True))

    @property
    def setpoint_kvar(self) -> float:
        """What the inverter is asked for. Outside `bus.q_range_kvar` it fails the check."""
        return self.q_kvar

    @abstractmethod
    async def solve(self) -> Status:
        """Bring `q_kvar` to its final value. All agents of a tree return the same status."""

    def residuals(self) -> tuple[float, float]:
        """This bus's primal and dual residual in the last round, for the progress report."""
        return 0.0, 0.0

    def remember(self) -> tuple[float, ...]:
        """A few numbers from which a later run can start warm."""
        return ()


class Residual(NamedTuple):
    """One bus's terms of a test ‖residual‖ ≤ tol·‖size‖, with the norms over the whole tree."""

    residual_sq: float
    size_sq: float


class IterativeAlgorithm(Algorithm):
    """Rounds that approach the optimum of LinDistFlow, and do not know when they are there.

    `agents.stopping` calls `set_up` and then `run_until`, as often as `--stop` needs. The state
    after a round must not depend on where those calls end.
    """

    takes_options: ClassVar[tuple[str, ...]] = ("stop", "polish_after")

    survey: Survey

    async def set_up(self) -> None:
        """Take the survey, and call `start`."""
        self.survey = await take_survey(self.net, self.bus, self.bus.clip(0.0))
        await self.start()

    async def start(self) -> None:
        """Set the starting point."""

    @abstractmethod
    async def run_until(self, last_round: int) -> None:
        """Run rounds until `net.round` has reached this one."""

    async def solve(self) -> Status:
        """All the rounds that are allowed, with no test."""
        await self.set_up()
        await self.run_until(self.net.last_round)
        return Status.ROUND_LIMIT

    def site(self) -> Site:
        """This bus's share of the problem."""
        bus = self.survey.as_held(self.bus)
        return site_of(bus, self.survey.own.below.draw.flow_kw, self.holds_limits)

    def residual_terms(self) -> tuple[Residual, ...]:
        """For `--stop residuals`. By default, `residuals` in kvar against the rating."""
        return tuple(Residual(each * each, self.bus.rating_kva**2) for each in self.residuals())

    async def has_diverged(self) -> bool:
        """Asked before each test. Every bus must give the same answer."""
        return False

    def on_end(self) -> None:
        """The solve has ended at every bus, in the same round."""

    def on_infeasible(self) -> None:
        """Before `on_end`: no optimum exists, so these rounds are a poor start for the next."""
