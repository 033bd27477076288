"""The shape of an on-line controller. `varmesh.plugins` offers it to their authors."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

from agents.method import Method
from protocol.codec import Message
from protocol.local import BusData, Rules
from protocol.measurement import Measurement


class Heard(NamedTuple):
    """The newest message from a neighbour."""

    message: Any
    age_s: float  # since the period in which it was sent, so at least one period
    is_new: bool  # no earlier step was given it


class Inbox(NamedTuple):
    """None stands for a neighbour that has not been heard yet, and for the substation's parent."""

    parent: Heard | None
    children: Sequence[Heard | None]


class Action(NamedTuple):
    """What a controller does in one period."""

    # One value for each of the bus's inverters, or their total. None keeps what they have.
    q_kvar: float | Sequence[float] | None = None
    to_parent: Message | None = None
    to_children: Sequence[Message | None] = ()  # one for each child, or nothing for any
    curtailed_kw: float | Sequence[float] | None = None  # as `q_kvar`; it counts under `--curtail`


class Controller(Method, ABC):
    """One bus's part in on-line control: it acts once a period, and never waits.

    `bus` is its own data on record, which do not follow load and sun. After a crash the object is
    made anew, and its neighbours go on as they were.
    """

    models: ClassVar[tuple[str, ...]] = ()
    optimises = False
    synchronous = False
    takes_options: ClassVar[tuple[str, ...]] = ("period_ms",)

    def __init__(self, bus: BusData, rules: Rules, has_parent: bool, child_count: int) -> None:
        self.bus, self.rules = bus, rules
        self.has_parent, self.child_count = has_parent, child_count

    def gather(self, below: Sequence[Any]) -> Message | None:
        """The way up of the one pass at set-up: what the parent is told of this subtree.

        `below` has what each child returned, or None for one that is lost.
        """
        return None

    def set_up(self, above: Any) -> Message | None:
        """The way down: what every child is told. `above` is None without a parent that lives."""
        return None

    @abstractmethod
    def step(self, measured: Measurement | None, inbox: Inbox) -> Action:
        """One period. `measured` is None if the meter has failed or the voltage has collapsed."""
