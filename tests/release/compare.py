"""How a document of today may differ from the one that a release gave.

Keys may be added. The answer must be the same, within what `--tol` allows a run. The way to it may
change, and so may the wording, but each such value keeps its type.
"""

import math
import re

# By the unit in a key's name. The feeders' inverters have hundreds of kvar.
RUN_TOLERANCES = {
    "kvar": 2.0,
    "kvarh": 2.0,
    "kw": 0.01,
    "kwh": 0.01,
    "pu": 2e-4,
    "percent": 0.2,
    "deg": 0.02,
    "voltages": 2e-4,
    "unbalance": 0.02,
}
# Of these keys, and of all below them, only the shape is held.
FREE = re.compile(
    r"""(.*_)?(rounds?|messages|hops|error|error_kvar|residual)|cost|history|memory|pid|run_id
    |polished(_steps)?|handover|to_tolerance.*|seconds|(virtual|decision|elapsed|clock)_s|d_kvar
    |faults|links|frames|dropped|retransmitted|outside_while_deciding_s|excess_violation_sq
    |message|warnings|notes?|reasons|units|rating|solver|method|phases""",
    re.VERBOSE,
)
# Below these, a key is the user's own word or an option's name, whatever FREE says.
GIVEN = {"settings", "options", "rules"}
# These map each bus to a value, so a further key would change their meaning.
BY_BUS = {"setpoints_kvar", "setpoints_kw", "ids"}


def missing(old, new):
    """What `old` has and `new` has not, to the bit."""
    return differences(old, new, _is_equal, free=None)


def other_shape(old, new):
    """The keys that are gone, and the values that have another type."""
    return differences(old, new, None)


def other_answer(old, new):
    """Where two runs differ by more than two ways to the same optimum can."""
    return differences(old, new, _within_tolerance)


def other_values(old, new):
    """Where two calculations differ by more than their rounding."""
    return differences(old, new, lambda _, a, b: math.isclose(a, b, rel_tol=1e-6, abs_tol=1e-9))


def differences(old, new, is_close, free=FREE, path=""):
    """Yield each difference in words. Without `is_close`, only keys and types are compared."""
    if isinstance(old, dict) and isinstance(new, dict):
        if is_close and path.rpartition("/")[2] in BY_BUS and list(old) != list(new):
            yield f"{path} had the keys {list(old)} and has {list(new)}"
        for key, each in old.items():
            if key not in new:
                yield f"{path}/{key} is gone"
                continue
            is_free = (free and free.fullmatch(key)) or _is_digest_of_script(key, old, is_close)
            held = None if is_free else is_close
            below = None if key in GIVEN else free
            yield from differences(each, new[key], held, below, f"{path}/{key}")
    elif isinstance(old, list) and isinstance(new, list):
        if is_close and len(old) != len(new):
            yield f"{path} had {len(old)} entries and has {len(new)}"
        for index, pair in enumerate(zip(old, new, strict=False)):
            yield from differences(*pair, is_close, free, f"{path}/{index}")
    elif not _agree(old, new, is_close, path):
        yield f"{path} was {old!r:.60} and is {new!r:.60}"


def _is_digest_of_script(key, record, is_close):
    """It changes with the last bit of OpenDSS's own arithmetic."""
    is_script = record.get("three_phase") or str(record.get("source")).endswith(".dss")
    return key.endswith("sha256") and is_script and is_close is not _is_equal


def _is_equal(_, old, new):
    return old == new


def _agree(old, new, is_close, path):
    if not is_close and None in (old, new):
        return True
    if type(old) is float and type(new) in (int, float):
        return not is_close or is_close(path, old, new)
    if type(old) is int and type(new) is float:  # an empty sum, or a count that is now a mean
        return not is_close or old == new == 0
    return isinstance(new, type(old)) and (not is_close or old == new)


def _within_tolerance(path, old, new):
    keys = path.split("/")
    units = [key.partition(":")[0].rpartition("_")[2] for key in reversed(keys)]
    if GIVEN.isdisjoint(keys) and (unit := next(filter(RUN_TOLERANCES.get, units), None)):
        # An inverter's real power is a setpoint, and is held no tighter than its reactive power.
        is_setpoint = re.search(r"\b(p|setpoints)_kw|curtailed_kw", path)
        tolerance = RUN_TOLERANCES["kvar" if is_setpoint else unit]
        if "loss" in path:
            return math.isclose(old, new, rel_tol=2e-3)
        return math.isclose(old, new, rel_tol=1e-6, abs_tol=tolerance)
    return math.isclose(old, new, rel_tol=1e-6, abs_tol=1e-9)


def newly_required(old, new, path=""):
    """The arguments, flags and overrides that an old program does not give and now would need."""
    for key, each in new.items():
        if isinstance(each, dict):
            before = old.get(key, {})
            if each.get("required") is True and not before.get("required"):
                yield f"{path}/{key}"
            elif key in old:
                yield from newly_required(before, each, f"{path}/{key}")


def without_required(surface):
    """A surface less its demands on the caller, which may be dropped."""
    return {
        key: without_required(each) if isinstance(each, dict) else each
        for key, each in surface.items()
        if key != "overrides" and (key, each) != ("required", True)
    }
