"""Scripts for the tests, and OpenDSS's own answers, got without any of varmesh's code."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import pytest

from scenarios.formats.opendss.reader import read_script
from scenarios.reading import ReadOptions

HAMLET = Path(__file__).parents[1] / "data" / "opendss" / "hamlet.dss"
KINDS = HAMLET.parent / "kinds"
STREET = """new circuit.street basekv=12.47 bus1=grid
new line.main bus1=grid bus2=end r1=0.5 x1=0.8 r0=1 x0=2
new load.end bus1=end kv=12.47 kw=900 kvar=300
set voltagebases=[12.47]
calcvoltagebases
"""


@cache
def hamlet():
    return read_script(HAMLET, ReadOptions())


def distopf_case(name):
    return Path(find_spec("distopf").origin).parent / "cases" / "dss" / name


def script(folder, text, name="feeder.dss"):
    path = folder / name
    path.write_text(text, encoding="utf-8")
    return path


def read(folder, text, **reading):
    return read_script(script(folder, text), ReadOptions(**reading))


def new_context():
    import opendssdirect

    opendssdirect.Basic.AllowChangeDir(False)
    return opendssdirect.NewContext()


def in_opendss(path, *commands):
    """The loss and each node's voltage, after the controls and then the commands have acted."""
    dss = new_context()
    accuracy = "set tolerance=1e-6 miniterations=100 maxiterations=500 maxcontroliter=200"
    for command in (f'redirect "{path}"', accuracy, "solve", "set controlmode=off", *commands):
        dss.Text.Command(command)
    dss.Text.Command("solve")
    assert dss.Solution.Converged()
    nodes = zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True)
    return dss.Circuit.Losses()[0] / 1000, dict(nodes)


def assert_meets(state, loss_kw, v_pu):
    """`state` is a flow or a result. Nodes without a ground have no voltage worth comparing."""
    grounded = {f"{n.bus}.{n.phase}": n.v_pu for n in state.nodes if not n.to_phase}
    assert grounded == pytest.approx({name: v_pu[name] for name in grounded}, abs=1e-6)
    assert state.loss_kw == pytest.approx(loss_kw, rel=1e-5)
