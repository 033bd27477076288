"""The options that say how a source is read, and what to assume where it is silent."""

from collections.abc import Collection
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

from scenarios.errors import InputError, counted

MAX_POWER = 1e8

_RANGES = {
    "pv_share": (0.0, 1.0),
    "pv_kw": (0.0, MAX_POWER),
    "inverter_kva": (1e-6, MAX_POWER),
    "rating_factor": (1.0, 100.0),
    "kv": (0.01, 1500.0),
    "base_mva": (1e-6, 1e6),
}
# The options that only some kinds of source take, with those kinds.
_LINE_TABLES = "a table of lines, with from and to columns"
FORMAT_OPTIONS = {
    "open_loops": "a pandapower or MATPOWER grid, an OpenDSS script, or a table of lines",
    "at": "an OpenDSS script with load shapes, or a pandapower net with time series",
    "kv": "a table that does not state its voltage",
    **dict.fromkeys(
        ("loads", "substation", "power_unit", "impedance_unit", "base_mva"), _LINE_TABLES
    ),
}


@dataclass(frozen=True)
class ReadOptions:
    """Each field is the option of the same name. With none set, nothing is assumed.

    `pv_share` of the buses that have load and no inverter get one, chosen by the seed. Each has
    `pv_kw` of PV, by default as much as its bus's load, and is rated `inverter_kva`, by default
    `rating_factor` times its PV. PV of the source that has no rating gets `rating_factor` times
    its power or, if only that is given, `inverter_kva`. A rating that merely repeats the PV power,
    as in the CIGRE and SimBench grids, counts as none.
    """

    seed: int = 0
    pv_share: float | None = None
    pv_kw: float | None = None
    inverter_kva: float | None = None
    rating_factor: float | None = None
    source_limits: bool = False
    open_loops: bool = False
    kv: float | None = None
    loads: Any = field(default=None, compare=False)  # a path, or a table in memory
    substation: tuple[str, ...] = ()
    power_unit: str | None = None
    impedance_unit: str | None = None
    base_mva: float | None = None
    at: str | None = None

    def __post_init__(self) -> None:
        for name, (lowest, highest) in _RANGES.items():
            value = getattr(self, name)
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if value is not None and not (is_number and lowest <= value <= highest):
                span = f"from {lowest:g} to {highest:g}"
                raise InputError(f"{flag(name)} must be {span}, not {value!r}")
        if self.pv_kw is not None and self.pv_share is None:
            raise InputError("--pv-kw is the size of the PV that --pv-share places; give both")
        if self.pv_kw and self.inverter_kva and self.pv_kw > self.inverter_kva:
            raise InputError(
                f"--pv-kw ({self.pv_kw:g}) is above --inverter-kva ({self.inverter_kva:g})"
            )

    def given(self) -> dict[str, Any]:
        """The options that are not at their defaults."""
        values = ((each.name, getattr(self, each.name), each.default) for each in fields(self))
        return {
            name: value
            for name, value, default in values
            if (value is not None if default is None else value != default)
        }

    def refuse_format_options(self, source: object, kind: str, but: Collection[str] = ()) -> None:
        """Refuse the options that this kind of source has no use for."""
        if problems := [
            f"{flag(name)} is for {FORMAT_OPTIONS[name]}, and this is {kind}"
            for name in self.given()
            if name in FORMAT_OPTIONS and name not in but
        ]:
            raise InputError.listing(str(source), problems)

    @property
    def sets_ratings(self) -> bool:
        return self.rating_factor is not None or self.inverter_kva is not None

    def assumed_rating_kva(self, p_pv_kw: float) -> float | None:
        """The rating of PV that has none, or None if none is to be assumed."""
        if self.rating_factor is not None:
            return self.rating_factor * p_pv_kw
        return None if self.inverter_kva is None else max(self.inverter_kva, p_pv_kw)

    def rating_note(self, count: int) -> str:
        rating = (
            f"{self.inverter_kva:g} kVA (or its PV power, if more)"
            if self.rating_factor is None
            else f"{self.rating_factor:g} times its PV power"
        )
        unrated = f"{counted(count, 'inverter')} with no rating above the PV power"
        return f"Assumed for {unrated}: each is rated {rating}."


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
