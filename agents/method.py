"""What an algorithm and a controller both declare: what they can do, and their parameters."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Generic, Self, TypeVar, overload

from protocol.local import BusData, Rules

Value = TypeVar("Value", bool, int, float, str)

_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_EXPECTED = {bool: "true or false", int: "a whole number", float: "a finite number"}


class Parameter(Generic[Value]):
    """A value that `--set NAME=VALUE` gives. Its type is that of its default.

    As an attribute of a method's class, it reads on each bus as the run's value.
    """

    def __init__(
        self, default: Value, help: str, at_least: float = -math.inf, at_most: float = math.inf
    ) -> None:
        if type(default) not in (*_EXPECTED, str):
            raise TypeError(f"a default is a bool, an int, a float or a str, not {default!r:.60}")
        self.default: Value = default
        self.help, self.at_least, self.at_most = help, at_least, at_most

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    @overload
    def __get__(self, method: None, owner: type) -> Self: ...
    @overload
    def __get__(self, method: "Method", owner: type) -> Value: ...
    def __get__(self, method: "Method | None", owner: type) -> "Self | Value":
        if method is None:
            return self
        text = dict(method.rules.parameters).get(self.name)
        vars(method)[self.name] = value = self.default if text is None else self.parsed(text)
        return value

    def parsed(self, text: str) -> Value:
        """Raises ValueError with the cause."""
        kind = type(self.default)
        try:
            value: Any = _TRUTHS[text.lower()] if kind is bool else kind(text)
            if kind is float and not math.isfinite(value):
                raise ValueError(text)
        except (KeyError, ValueError):
            raise ValueError(f"must be {_EXPECTED[kind]}, not {text!r:.60}") from None
        if kind in (int, float) and not self.at_least <= value <= self.at_most:
            is_low = value < self.at_least
            bound = f"least {self.at_least:g}" if is_low else f"most {self.at_most:g}"
            raise ValueError(f"must be at {bound}, not {text:.60}")
        typed: Value = value
        return typed


class Method:
    """What the agents run: an `Algorithm` or a `Controller`."""

    # The power flows on which it can optimise. A fixed policy needs none, whatever stands here.
    models: ClassVar[tuple[str, ...]] = ("lindistflow",)
    # False for fixed policies, which are not expected to pass the check.
    optimises: ClassVar[bool] = True
    # False: checked against the optimum without voltage limits.
    holds_limits: ClassVar[bool] = True
    # True: ends as `infeasible` with the setpoints of least violation, for `--soft-limits`.
    has_soft_limits: ClassVar[bool] = False
    # True: minimises the voltage weights and inverter prices as well as the loss.
    weighs_preferences: ClassVar[bool] = False
    # True: heeds `rules.curtail` and `rules.hold_ratings`.
    curtails: ClassVar[bool] = False
    # True: sets `positions` for the bus's `steppers`, and heeds `rules.objective`.
    sets_positions: ClassVar[bool] = False
    # False: rounds are not in step, so results depend on timing and there is no barrier.
    synchronous: ClassVar[bool] = True
    # The messages whose `q_kvar` field a lying bus falsifies.
    beliefs: ClassVar[tuple[type, ...]] = ()
    # Which it heeds of the options that are only for some algorithms.
    takes_options: ClassVar[tuple[str, ...]] = ()

    bus: BusData
    rules: Rules

    def line_flows_kvar(self) -> Sequence[float]:
        """The reactive flow that it believes in on the line to each neighbour, the parent first.

        The result names lines whose ends kept disagreeing on it. NaN stands for no opinion.
        """
        return ()

    @classmethod
    def declared_parameters(cls) -> dict[str, "Parameter[Any]"]:
        found = ((name, getattr(cls, name, None)) for name in dir(cls))
        return {name: each for name, each in found if isinstance(each, Parameter)}

    @classmethod
    def cannot_serve(cls, buses: Sequence[BusData], parent_ids: Sequence[int]) -> Iterator[str]:
        """Why a feeder is refused, if it is. The coordinator asks, before any agent starts."""
        return iter(())
