"""The example notebook, in a real kernel."""

import nbformat
import pytest
from nbclient import NotebookClient

from tests.support import ROOT

PROBE = """
for (waiting, going_on) in zip(panels[0, 0].lines, panels[1, 0].lines, strict=True):
    print(waiting.get_label(), len(waiting.get_xdata()), going_on.get_ydata().sum(), sep=";")
"""


@pytest.mark.slow
def test_it_goes_from_a_dataframe_to_the_error_under_three_loss_rates(tmp_path, monkeypatch):
    # No kernel or settings of the user's own may take the place of this interpreter's.
    for variable in ("JUPYTER_DATA_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "examples" / "notebook.ipynb", as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(PROBE))
    NotebookClient(notebook, timeout=100).execute(cwd=tmp_path)

    *outputs, probed = (output for cell in notebook.cells for output in cell.get("outputs", ()))
    shown = [output.data for output in outputs if "data" in output]
    assert sum("image/png" in data for data in shown) == 1
    assert "18 of 18 runs ended and 18 verified" in shown[-1]["text/html"]
    labels, rounds, errors = zip(
        *(line.split(";") for line in probed.text.splitlines()), strict=True
    )
    assert labels == ("0% lost", "20% lost", "40% lost")
    # As the text says, loss changes the rounds of admm-async alone.
    assert (len(set(rounds)), len(set(errors))) == (1, 3)
