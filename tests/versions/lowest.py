"""Print pip's requirements for the tests at the lowest versions that `pyproject.toml` allows."""

import re
import tomllib
from pathlib import Path

# Its example scripts are all that the tests read, and it asks for a newer CVXPY.
DATA_ONLY = "distopf"


def lowest_requirements(document):
    project = document["project"]
    extras = dict(project["optional-dependencies"])
    tools = [each for each in extras.pop("test") if not each.startswith(("varmesh[", DATA_ONLY))]
    del extras["lint"], extras["bench"]
    declared = [*document["build-system"]["requires"], *project["dependencies"]]
    declared += [each for extra in extras.values() for each in extra]
    return [*map(at_lowest, declared), *tools]


def at_lowest(requirement):
    pinned, count = re.subn(">=", "==", requirement)
    if count != 1:
        raise SystemExit(f"pyproject.toml: give {requirement} one lowest version, with >=")
    return pinned


if __name__ == "__main__":
    text = (Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8")
    print(*lowest_requirements(tomllib.loads(text)), sep="\n")
