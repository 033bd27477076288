"""Which bus of a table of lines is the substation, and which end of each line is the far one."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from scenarios.errors import InputError, some_of

Ends = tuple[str, str]

_WORD = re.compile(r"(?:sub|substation|s/?s|source|slack|swing|ref|grid)(?:\W?(?:bus|node))?", re.I)


def find_substations(
    ends: Sequence[Ends], by_bus: Mapping[str, Mapping[str, Any]] | None, source: str
) -> tuple[list[str], str]:
    """The substations and the reason. `by_bus` is the table of loads, if there is one."""
    degrees = Counter(name for pair in ends for name in pair)
    if marked := _marked(by_bus or {}):
        return marked, "the table marks it"
    received = {to for _, to in ends}
    senders = [name for name in degrees if name not in received]
    unloaded = [name for name in degrees if not (by_bus or {}).get(name, {}).get("p_load_kw")]
    if len(named := [name for name in unloaded if _WORD.fullmatch(name)]) == 1:
        return named, "its name says so"

    first = _first(degrees)
    first_fits = first in unloaded and (degrees[first] == 1 or first in senders)
    if len(senders) == 1:
        # The lines between the true substation and this bus may all be written backwards.
        is_chain = max(degrees.values()) <= 2
        doubtful = first_fits and first != senders[0] and (degrees[senders[0]] > 1 or is_chain)
        if not doubtful:
            return senders, "no line leads to it"
        if senders[0] in unloaded:
            raise _unknown(source, [*senders, str(first)])
    if first and first_fits:
        return [first], "it has the lowest number"
    if len(unloaded) == 1:
        return unloaded, "it alone has no load"
    raise _unknown(source, [name for name in senders if name in unloaded] or senders or degrees)


def far_ends(ends: Sequence[Ends], order: Iterable[int], substations: Collection[str]) -> list[str]:
    """Each line's end that is further from a substation, in the tree that `order` builds first.

    A line that would close a loop gets its second end.
    """
    leaders = dict.fromkeys(substations, "")

    def leader(name: str) -> str:
        while (above := leaders.get(name, name)) != name:
            leaders[name] = leaders.get(above, above)
            name = leaders[name]
        return name

    neighbours = defaultdict(list)
    for line in order:
        one, other = ends[line]
        if leader(one) != leader(other):
            leaders[leader(one)] = leader(other)
            neighbours[one].append((other, line))
            neighbours[other].append((one, line))
    far, seen, waiting = [to for _, to in ends], set(substations), list(substations)
    while waiting:
        for name, line in neighbours[waiting.pop()]:
            if name not in seen:
                far[line] = name
                seen.add(name)
                waiting.append(name)
    return far


def _marked(by_bus: Mapping[str, Mapping[str, Any]]) -> list[str]:
    types = {name: values.get("type", "") for name, values in by_bus.items()}
    if marked := [n for n in by_bus if "v_set_pu" in by_bus[n] or _WORD.fullmatch(types[n])]:
        return marked
    # Books number the types differently, but all give the slack bus a number of its own.
    counts = Counter(types.values())
    odd = [name for name, kind in types.items() if counts[kind] == 1 and kind in ("1", "3")]
    return odd if len(counts) == 2 and len(odd) == 1 and "" not in counts else []


def _first(names: Iterable[str]) -> str | None:
    """The bus with the number 0, or else 1, also if it is written as N01 or Bus 1."""
    for number in "01":
        found = [name for name in names if re.fullmatch(rf"\D*+0*{number}", name)]
        if found:
            return found[0] if len(found) == 1 else None
    return None


def _unknown(source: str, candidates: Iterable[str]) -> InputError:
    return InputError(
        f"{source}: the substation could be bus {some_of(map(repr, candidates))}; name it with "
        "--substation"
    )
