"""Two versions of Python give the same bits: `python -m tests.versions.bits OTHER_PYTHON`.

Both run the golden cases, and every value of every result but the wall clock's must be equal. They
need the same libraries, since numpy's rounding differs between its own releases.
"""

import json
import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from tests.golden.cases import CASES, result_of, whole
from tests.release.compare import missing
from tests.support import ROOT

LIBRARIES = ("casadi", "clarabel", "cvxpy", "numpy", "OpenDSSDirect.py", "scipy")


def results():
    found = {name: whole(result_of(name)) for name in CASES}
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
