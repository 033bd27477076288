"""Time and memory as ratios to release 0.2.0, which is taken from git.

The rows on IEEE's test feeders need the variable FEEDERS, a folder that holds the scripts of
`SCRIPTS`. Each loads its feeder and adds rooftop PV.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from benchmarks.support import ROOT, medians, output_of, python, table
from benchmarks.synthetic import random_tree
from scenarios.formats.table import write_table

RELEASE = "560e9c6"
TREE = "tree1000.csv"
SCRIPTS = ("european_lv/with_pv.dss", "ieee123/heavy_pv.dss")
# Each command, with the flags that the release does not have.
COMMANDS = {
    f"run {TREE} --engine sim --polish-after never": "",
    "run case6 --engine sim": "",
    "run case6": "",
    "run case3": "",
    f"run {SCRIPTS[0]} --v-min 0.94 --v-max 1.07 --engine sim": "--merge-buses",
    f"track {SCRIPTS[1]} --step 900 --engine sim": "",
}
PACKAGES = ("agents", "coordinator", "protocol", "scenarios", "varmesh")
# The mean proportional set size of the agents, taken once they are well under way.
MEMORY = """
import os, psutil, varmesh
def watch(progress):
    if progress.round > 30:
        sizes = [each.memory_full_info().pss for each in psutil.Process().children(recursive=True)]
        print(sum(sizes) / len(sizes) / 1e6, flush=True)
        os._exit(0)
varmesh.run("case3", on_progress=watch)
"""


def measure(repeats: int) -> str:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for tree in (ROOT, Path(folder)):  # or the first run of one would pay for its bytecode
            python("-m", "compileall", "-q", *(tree / name for name in PACKAGES))

        paths = {TREE: Path(folder, TREE)}
        write_table(random_tree(1000), paths[TREE])
        if feeders := os.environ.get("FEEDERS"):
            paths |= {name: Path(feeders, name).absolute() for name in SCRIPTS}
        rows = []
        for command, new_flags in COMMANDS.items():
            label, words = f"`{command} {new_flags}".strip() + "`, s", command.split()
            if words[1] in SCRIPTS and not feeders:
                rows.append((label, "needs FEEDERS", "", ""))
                continue
            words[1] = paths.get(words[1], words[1])
            now = partial(_seconds, ROOT, [*words, *new_flags.split()])
            rows.append(_row(label, *medians(repeats, now, partial(_seconds, Path(folder), words))))
        trials = (partial(_memory_mb, tree) for tree in (ROOT, Path(folder)))
        rows.append(_row("memory of an agent of case 3, MB", *medians(repeats, *trials)))
    return table(("", "now", "0.2.0", "ratio"), rows)


def _row(name: str, now: list[float], was: list[float]) -> tuple[str, ...]:
    return name, f"{now[0]:.1f}", f"{was[0]:.1f}", f"{now[0] / was[0]:.2f}"


def _seconds(tree: Path, words: list[object]) -> list[float]:
    """`-m` puts the current folder first on the import path. Limits out of reach give code 3."""
    began_s = time.perf_counter()
    command = sys.executable, "-m", "varmesh", *words, "--json"
    result = json.loads(output_of(*command, folder=tree, codes=(0, 3)))
    if not (result["verified"] or result.get("infeasible_steps")):
        raise RuntimeError(f"{words}: {result['message']}")
    return [time.perf_counter() - began_s]


def _memory_mb(tree: Path) -> list[float]:
    return [float(output_of(sys.executable, "-c", MEMORY, folder=tree))]
