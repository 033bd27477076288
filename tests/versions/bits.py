"""Two versions of Python give the same bits: `python -m tests.versions.bits OTHER_PYTHON`.

Both run the cases below, and every value of every result but the wall clock's must be equal. They
need the same libraries, since numpy's rounding differs between its own releases.
"""

import json
import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import varmesh
from tests.release.compare import missing
from tests.support import BARAN_WU, DATA, MIXED_FAULTS, ROOT

TREE, HAMLET = DATA / "tree300.csv", DATA / "opendss" / "hamlet.dss"
LIBRARIES = ("casadi", "clarabel", "cvxpy", "numpy", "OpenDSSDirect.py", "scipy")
CURTAIL = {"curtail": True, "hold_ratings": True}
NOON = {"hours": "12-13", "step_s": 900}
FEEDBACK = {"model": "distflow", "model_error": 0.1, "noise": 1e-4, "feedback": True}
CASES = {
    "admm": (varmesh.run, TREE, {}),
    "admm, polished": (varmesh.run, TREE, {"polish_after": 20, "q_price": 1e-4}),
    "admm-async with faults": (varmesh.run, BARAN_WU, {"algorithm": "admm-async", **MIXED_FAULTS}),
    "dual ascent": (varmesh.run, TREE, {"algorithm": "dual-ascent", "max_rounds": 200}),
    "a plug-in": (varmesh.run, TREE, {"algorithm": "examples.gradient:Gradient", "max_rounds": 40}),
    "sweep": (varmesh.run, TREE, {"algorithm": "sweep", "model": "distflow"}),
    "few inverters": (varmesh.run, TREE, {"algorithm": "sweep", "max_inverters": 90, "v_min": 0.9}),
    "curtailment": (varmesh.run, DATA / "sunny60-rated.csv", CURTAIL),
    "infeasible": (varmesh.run, TREE, {"algorithm": "sweep", "v_min": 0.999, "soft_limits": True}),
    "a drawn case": (varmesh.run, "case6", {"algorithm": "sweep", "seed": 1}),
    "three phases": (varmesh.run, HAMLET, {}),
    "three phases, curtailed": (varmesh.run, HAMLET, {"v_max": 1.03, **CURTAIL}),
    "track": (varmesh.track, TREE, NOON),
    "track with feedback": (varmesh.track, TREE, NOON | FEEDBACK),
    "track on three phases": (varmesh.track, HAMLET, NOON),
}


def results():
    found = {}
    for name, (start, source, options) in CASES.items():
        result = found[name] = json.loads(start(source, engine="sim", **options).to_json())
        result["seconds"] = result["seconds"].get("virtual")
    libraries = {name: version(name) for name in LIBRARIES}
    return {"python": sys.version_info[:2], "libraries": libraries, "results": found}


def results_of(python, hash_seed):
    """Start it. Another hash seed shows up anything that depends on the order of a set."""
    environment = os.environ | {"PYTHONHASHSEED": str(hash_seed), "OMP_NUM_THREADS": "1"}
    command = [python, "-m", __spec__.name]
    return subprocess.Popen(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE)


def compare(other_python):
    """Returns what is wrong, if anything."""
    with results_of(sys.executable, 1) as first, results_of(other_python, 2) as second:
        printed = first.communicate()[0], second.communicate()[0]
    if first.returncode or second.returncode:
        return "the cases did not run"
    own, other = map(json.loads, printed)
    if not own["python"] < [3, 12] <= other["python"]:
        return "run this with Python 3.11, and name a newer one"
    if own["libraries"] != other["libraries"]:
        return f"the libraries differ: {own['libraries']} and {other['libraries']}"
    differing = 0
    for name in CASES:
        differences = list(missing(own["results"][name], other["results"][name]))
        differing += bool(differences)
        verdict = f"{len(differences)} differ, as {differences[0]}" if differences else "same bits"
        print(f"{name}: {verdict}")
    return f"{differing} of {len(CASES)} cases differ" if differing else None


if __name__ == "__main__":
    if len(sys.argv) > 1:
        sys.exit(compare(Path(sys.argv[1]).absolute()))
    print(json.dumps(results()))
