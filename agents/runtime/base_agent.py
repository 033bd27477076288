"""What a host needs of an agent, whether that runs an algorithm or a controller."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from agents.model.neighbourhood import Neighbourhood
from protocol.control import LIE, Command, Counts, Final, FiredFault, Mistake, Report
from protocol.envelope import Abort, Envelope
from protocol.faults import Lie, Slowdown, Window
from protocol.local import AgentSpec
from protocol.sums import total
from protocol.three_phase import Shares


class BaseAgent(ABC):
    """One bus as a state machine: envelopes, commands and time in; envelopes and reports out."""

    mistake: Mistake | None = None  # of a user's code
    raised: Exception | None = None  # if that mistake is an exception
    encodes = False  # set by the host if the messages travel as bytes
    rejected = 0  # frames that named no link, which the host has booked to it

    def __init__(self, spec: AgentSpec, slowdowns: Sequence[Slowdown], lies: Sequence[Lie]) -> None:
        self.bus_id, self.bus = spec.bus_id, spec.bus
        self.net = Neighbourhood(spec, self._on_round)
        self.net.bias_kvar = self._bias_kvar if lies else None
        self.reports: list[Report] = []
        self.final: Final | None = None
        self._slowdowns = [(each.round_s, Window(each)) for each in slowdowns]
        self._lies = [(each.bias_kvar, Window(each)) for each in lies]

    @property
    @abstractmethod
    def solving(self) -> bool:
        """Whether it depends on its neighbours, which must then be watched."""

    @property
    @abstractmethod
    def setpoints(self) -> Shares: ...

    @abstractmethod
    def obey(self, command: Command) -> None: ...

    @abstractmethod
    def deliver(self, sender_id: int, envelope: Envelope) -> bool:
        """Take an envelope from a neighbour. Returns whether `advance` now has work to do."""

    @abstractmethod
    def advance(self, now_s: float) -> None:
        """Work until it has to wait."""

    @abstractmethod
    def restart(self) -> None:
        """A neighbour has come back without its state."""

    @abstractmethod
    def abort(self, cause: Abort) -> None:
        """A bus has been silent for the peer timeout."""

    @abstractmethod
    def flush_samples(self) -> None:
        """Report its new samples and its counts."""

    @abstractmethod
    def close(self) -> None:
        """Abandon what is under way."""

    def _on_round(self) -> None:  # noqa: B027, since only an algorithm ends rounds
        pass

    def _slowness_s(self) -> float:
        when = self.net.now_s, self.net.attempt_rounds
        return total(round_s for round_s, window in self._slowdowns if window.is_open(*when))

    def _bias_kvar(self) -> float:
        when = self.net.now_s, self.net.attempt_rounds
        return total(kvar for kvar, window in self._lies if kvar and window.is_open(*when))

    def _counts(self) -> Counts:
        """The host adds those of the links."""
        fired = [i for i, (_, window) in enumerate(self._slowdowns) if window.fired]
        fired += [LIE - i for i, (_, window) in enumerate(self._lies) if window.fired]
        return Counts(*self.net.spent(), fired=tuple(FiredFault(self.bus_id, i) for i in fired))
