"""What a column means and which unit it has, told from its heading."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from scenarios.formats.sheets.book import NameOf
from scenarios.formats.sheets.sheet import column_key
from scenarios.formats.table import DEFAULTS

KM = {"km": 1.0, "m": 1e-3, "mi": 1.609344, "mile": 1.609344, "miles": 1.609344}
KM |= {"kft": 0.3048, "ft": 3.048e-4, "feet": 3.048e-4}
# Each unit in the feeder table's own. Those of a base are in PER_UNIT instead.
KW = {"w": 1e-3, "watt": 1e-3, "watts": 1e-3, "kw": 1.0, "mw": 1e3}
KVAR = {"var": 1e-3, "vars": 1e-3, "kvar": 1.0, "kvars": 1.0, "kvr": 1.0, "mvar": 1e3, "mvars": 1e3}
KVA = {"va": 1e-3, "kva": 1.0, "mva": 1e3}
OHM = {"ohm": 1.0, "ohms": 1.0, "mohm": 1e-3}
SIEMENS = {"s": 1.0, "mho": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6}
AMPERE = {"a": 1.0, "amp": 1.0, "amps": 1.0, "ka": 1e3}
KV = {"kv": 1.0, "v": 1e-3}
PER_UNIT = {"pu": 1.0, "perunit": 1.0, "percent": 0.01}
POWERS = KW | KVAR | KVA
# The columns that describe a bus, and not a line.
BUS_VALUES = {*DEFAULTS, "s_load", "power_factor", "q_generated", "capacitor", "v_magnitude"}
BUS_VALUES -= {"tap", "s_max_kva"}

_BUS = "(?:bus|node|nd|knoten)"
_NUMBER = "(?:no|nr|num|number|id|name|index)"
_LINE = "(?:line|branch|series|total|ij)"
_LOAD = "(?:load|loads|demand|power|l|d|nominal|nom|peak|total|bus|node)"
_AT_FAR_END = f"(?:at|on|of)?(?:the)?(?:receiving|to|rc|end|far)?(?:end)?{_BUS}?"


def _end(words: str, marks: str, short: str) -> str:
    return f"{_BUS}?(?:{words})(?:end)?{_BUS}?{_NUMBER}?|{_BUS}[{marks}]|{short}"


def _load(words: str) -> str:
    before = f"{_AT_FAR_END}(?:maximumload|{_LOAD}{{0,2}})"
    return f"{before}(?:{words}){{1,2}}{_LOAD}{{0,2}}[pq]?l?{_AT_FAR_END}"


_FROM = _end("from|fr|f|sending|send|sn(?=nd)|start|source|upstream|von", "1ia", "se|fb")
_TO = _end("to|t|rec(?:ei|ie)v(?:ing|e)|recv|rec|rc|end|target|downstream|nach", "2jb", "re|tb")
_STATUS = "(?:status|state|inservice|closed|switch)(?:10|01|(?:1closed|0open).*)?"
_LIMIT = f"(?:max|maximum|thermal)?{_LINE}?(?:rating|capacity|limit)"
# Each meaning, with the words for it and its units. The first that fits is taken.
_MEANINGS: tuple[tuple[str, str, dict[str, float]], ...] = (
    ("from", _FROM, {}),
    ("to", _TO, {}),
    ("bus", f"(?:load)?{_BUS}{_NUMBER}?", {}),
    ("status", f"(?:{_LINE}|br|switch|initial)?{_STATUS}", {}),
    ("open", f"(?:is|normally)?(?:open|tie){_LINE}?(?:switch)?", {}),
    ("type", f"(?:{_BUS}|{_LINE}|switch)?(?:type|code)", {}),
    ("r", f"(?:{_LINE}|br|impedance)?(?:r|res|resistance)r?1?{_LINE}?", OHM | PER_UNIT),
    ("x", f"(?:{_LINE}|br|impedance)?(?:x|reac|reactance)x?[1l]?{_LINE}?", OHM | PER_UNIT),
    ("half_b", "b2|12b|halfb|halflinecharging(?:susceptance|admittance)?", SIEMENS | PER_UNIT),
    ("b", f"(?:{_LINE}|br)?(?:b|bc|charging|susceptance)b?", SIEMENS | PER_UNIT),
    ("length", f"{_LINE}?(?:length|len|distance)|l(?=.)", KM),
    ("tap", "tap|(?:tap|turns|tr|transformer)?ratio", PER_UNIT),
    ("p_load_kw", _load("p|real|active"), KW | PER_UNIT),
    # Some published tables give it in kW too.
    ("q_load_kvar", _load("q|reactive"), KVAR | KW | PER_UNIT),
    ("p_load_kw", f"{_LOAD}?{_AT_FAR_END}(?=[km]?w)", KW),
    ("q_load_kvar", f"{_LOAD}?{_AT_FAR_END}(?=[km]?var)", KVAR),
    ("s_load", "sload|(?:load|demand|s[ld]?)(?=[km]?va|pu)|apparentpower", KVA | PER_UNIT),
    ("power_factor", "(?:load)?(?:pf|powerfactor|cosphi|cosφ)", {}),
    ("p_pv_kw", "p?(?:pv|dg|gen|generation|solar)(?:p|power|output)?|pg", KW | PER_UNIT),
    ("q_generated", "q(?:g|gen|dg)", KVAR | PER_UNIT),
    ("capacitor", "qc|qcap|bs|(?:shunt)?(?:cap|capacitor|capacitors)(?:bank)?", KVAR | PER_UNIT),
    ("p_shunt_kw", "gs|pshunt", KW | PER_UNIT),
    ("s_inverter_kva", "s?(?:inverter|inv)(?:rating|size)?", KVA | PER_UNIT),
    ("q_min_kvar", "qmin|minq", KVAR | PER_UNIT),
    ("q_max_kvar", "qmax|maxq", KVAR | PER_UNIT),
    ("s_max_kva", f"smax|ratea|{_LIMIT}", KVA | PER_UNIT),
    ("ampacity", f"imax|maxi|ampacity|(?:max|maximum|rated)current|(?:current)?{_LIMIT}", AMPERE),
    ("v_nom_kv", "(?:base|nominal|rated)?(?:v|u|voltage)?(?:n|nom|base)?(?=kv$)", KV),
    ("v_nom_kv", "(?:base|nominal|rated)voltage|[uv](?:n|nom|base)", KV),
    ("v_magnitude", "v[mg]?|vmag|voltage(?:mag|magnitude)?", PER_UNIT),
    ("v_min_pu", "vmin", PER_UNIT),
    ("v_max_pu", "vmax", PER_UNIT),
    ("base", "(?:s?base|bases)(?=[km]va$)", KVA),
)
# The feeder table's other columns keep their names.
_OWN_NAMES = {column_key(name): name for name in DEFAULTS if name != "rated_ends"}
_BASE = re.compile(
    r"(?:[,;@]|\bon\b|\bof\b|\bbase\b|[\s=:])*+(\d+(?:[.,]\d+)?)\s*([km]va?)\b(?:\s*base)?"
)
_PER_LENGTH = f"(?:(?:per)?(?P<per>{'|'.join(KM)}))?"
_PATTERNS = [
    (
        name,
        re.compile(
            f"(?:{words})(?:(?:in)?(?P<unit>{'|'.join(units) or '$^'})"
            f"{_PER_LENGTH if name in ('r', 'x', 'b', 'half_b') else ''})?"
        ),
    )
    for name, words, units in _MEANINGS
]


class Meaning(NamedTuple):
    """`unit` is None where the heading has none. `per` is the length in a unit such as Ω/km."""

    name: str
    unit: str | None = None
    per: str | None = None
    base_kva: float | None = None
    base_kv: float | None = None


@lru_cache(maxsize=4096)
def meaning_of(written: str) -> Meaning | None:
    text = written[:200].casefold().replace("%", "percent")
    bases: dict[str, float] = {}
    if re.search(r"p\.?\s?u|per.?unit|percent", text):
        for number, unit in _BASE.findall(text):
            value = float(number.replace(",", "."))
            bases |= {"base_kva": value * KVA[unit]} if unit in KVA else {"base_kv": value}
        text = _BASE.sub("", text)
    if not (key := column_key(text)):
        return None
    key = re.sub(r"^([km](?:w|var))(load|demand)$", r"\2\1", key)
    for name, pattern in _PATTERNS:
        if found := pattern.fullmatch(key):
            return Meaning(name, found["unit"], found.groupdict().get("per"), **bases)
    return Meaning(_OWN_NAMES[key], "own") if key in _OWN_NAMES else None


def line_column(written: str) -> str | None:
    meaning = meaning_of(written[:200])
    return meaning and meaning.name


def load_column(written: str) -> str | None:
    """In a table of loads, MATPOWER's bus_i and a receiving bus are just the bus."""
    name = line_column(written)
    if name == "to" or column_key(written) == "busi":
        return "bus"
    return name if name in (*BUS_VALUES, "bus", "type", "base", "r") else None


def without_twins(cells: Iterable[object], name_of: NameOf) -> NameOf:
    """Of one quantity in two units the plainer counts, and of a bus's number and name the first."""
    chosen: dict[str, Meaning] = {}
    twins = set()
    headed = ((cell, meaning_of(cell[:200])) for cell in (str(each).strip() for each in cells))
    known = [(cell, meaning) for cell, meaning in headed if meaning and cell[0] != "#"]
    for written, meaning in sorted(
        known, key=lambda pair: pair[1].unit in PER_UNIT or bool(pair[1].per)
    ):
        if (first := chosen.setdefault(name_of(written) or written, meaning)) is not meaning:
            in_two_units = first.unit and meaning.unit and first[1:3] != meaning[1:3]
            if in_two_units or (name_of(written) == "bus" and "name" in written.casefold()):
                twins.add(written)
    return lambda written: None if written in twins else name_of(written)


def looks_electrical(written: str) -> bool:
    """Whether an unknown column has a unit that could change the power flow, and is no result."""
    words = re.findall(r"[^\W\d_]+", written[:200].casefold().replace("ω", " ohm"))
    has_unit = not {*POWERS, *OHM, "nf", "uf", "μf", "us", "μs"}.isdisjoint(words)
    return (
        has_unit
        and not meaning_of(written[:200])
        and not re.search("loss|flow|result", " ".join(words))
    )
