"""Which fields of a case take part in its power flow."""

import re

# The fields that are read. A DC line is then refused if it is in service.
FIELDS = ("baseMVA", "bus", "gen", "branch", "dcline")

# Elements that MATPOWER's extensions and PowerModels add, in whatever form they are written.
_ELEMENTS = re.compile(r"\w+3p|buslink|storage|switch|load|shunt|(?:bus|conv|branch)_?dc", re.I)
# Costs and constraints of an optimal power flow, labels, places, and the traces of a solution.
_INERT = re.compile(
    r"\w*(?:cost|name|coord|geo|type|fuel|order|area|zone)\w*|ne_\w+|reserves|if|softlims|userfcn"
    r"|[AluNHfx]|Cw|fparm|z[0lu]|lc|i(?:coal|ess|hydro|ng|nuke|oil|syncgen|wind)|(?:bus_?)?xy"
)


def refusal_of(name: str, is_matrix: bool) -> str | None:
    """Why a field that is not read and not empty cannot be skipped; None if it can."""
    if _ELEMENTS.fullmatch(name) or (is_matrix and not _INERT.fullmatch(name)):
        return (
            f"mpc.{name[:40]} cannot be modelled, and skipping it could change the power flow; "
            "remove it if it does not"
        )
    return None
