"""Nets in the files of `pandapower.to_json` and `to_excel`, read with its safety checks on."""

import io
import json
import warnings
from pathlib import Path
from typing import Any

from scenarios.errors import InputError
from scenarios.files import decode_unicode, read_bytes, write_atomically
from scenarios.formats.pandapower.tables import brief, import_pandapower, is_net
from scenarios.formats.sheets.sheet import MAX_BYTES
from scenarios.formats.sheets.workbook import sheet_titles

MAX_JSON_BYTES = 500_000_000
# These tables may hold objects of the user's own classes, and take no part in a power flow.
OBJECT_TABLES = ("controller", "protection", "output_writer")
# Where a net keeps those of them that could not be loaded, so that they can be saved again.
UNLOADED = "_varmesh_unloaded"


def holds_net(path: Path) -> bool:
    if path.suffix.lower() != ".xlsx":
        return path.suffix.lower() == ".json"
    return {"bus", "parameters"} <= set(sheet_titles(read_bytes(path, MAX_BYTES), str(path)))


def load_net(path: Path) -> Any:
    load = _load_json if path.suffix.lower() == ".json" else _load_workbook
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            net = load(path)
    except InputError:
        raise
    except Exception as error:  # the loader passes on whatever its decoders raise
        raise InputError(f"{path}: pandapower cannot load this file: {brief(error)}") from None
    if not is_net(net):
        raise InputError(f"{path}: not a pandapower net; save one with pandapower.to_json")
    return net


def save_net(net: Any, path: Path) -> None:
    pandapower = import_pandapower(str(path))
    # Results saved with the net belong to the old setpoints.
    pandapower.reset_results(net)
    net.converged = False
    if path.suffix.lower() == ".xlsx":
        write_atomically(path, _workbook_bytes(net))
        return
    text = pandapower.to_json(net)
    if unloaded := net.get(UNLOADED):
        document = json.loads(text)
        document["_object"] |= unloaded
        text = json.dumps(document, indent=2)
    write_atomically(path, text)


def _load_json(path: Path) -> Any:
    try:
        text = decode_unicode(read_bytes(path, MAX_JSON_BYTES))
    except UnicodeDecodeError:
        raise InputError(f"{path}: not UTF-8 text, so not a net saved by to_json") from None
    # pandapower 2.0 saved the body as a string, in which the closing quote is escaped.
    if not text.lstrip().startswith("{") or not ('"bus"' in text or '"bus\\"' in text):
        return None
    pandapower = import_pandapower(str(path))
    try:
        return pandapower.from_json_string(text, convert=True)
    except Exception:
        document = json.loads(text)
        if isinstance(document.get("_object"), str):
            document["_object"] = json.loads(document["_object"])
        body = document.get("_object", {})
        unloaded = {name: body.pop(name) for name in OBJECT_TABLES if name in body}
        if not unloaded:
            raise
    net = pandapower.from_json_string(json.dumps(document), convert=True)
    net[UNLOADED] = unloaded
    return net


def _load_workbook(path: Path) -> Any:
    pandapower = import_pandapower(str(path))
    import pandas
    from pandapower.io_utils import from_dict_of_dfs

    sheets = pandas.read_excel(path, sheet_name=None, index_col=0, engine="openpyxl")
    if "dtypes" not in sheets:
        return pandapower.from_excel(str(path))
    unloaded = {name: sheets.pop(name) for name in OBJECT_TABLES if name in sheets}
    net = from_dict_of_dfs(sheets)
    pandapower.convert_format(net)
    net[UNLOADED] = unloaded
    return net


def _workbook_bytes(net: Any) -> bytes:
    """What `to_excel` writes, without the further library that it needs."""
    import pandas
    from pandapower.io_utils import to_dict_of_dfs

    content = io.BytesIO()
    tables = to_dict_of_dfs(net, include_empty_tables=False) | net.get(UNLOADED, {})
    with pandas.ExcelWriter(content, engine="openpyxl") as writer:
        for name, table in tables.items():
            table.to_excel(writer, sheet_name=name)
            # A name that starts with = stays text.
            for cell in (cell for row in writer.sheets[name].iter_rows() for cell in row):
                if cell.data_type == "f":
                    cell.data_type = "s"
    return content.getvalue()
