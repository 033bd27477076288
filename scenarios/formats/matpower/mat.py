"""Cases in MATLAB's binary files."""

import io
import struct
import warnings
import zlib
from typing import Any

import numpy as np

from scenarios.errors import InputError, some_of
from scenarios.formats.matpower.fields import FIELDS, refusal_of
from scenarios.tree import Vector

MAX_UNPACKED_BYTES = 200_000_000
# pandapower's exporter adds these for what MATPOWER's branch has no column for.
FOREIGN_FIELDS = ("branch_g", "branch_r_asym", "branch_x_asym", "branch_g_asym", "branch_b_asym")

Case = dict[str, Vector]


def read_mat(data: bytes, source: str) -> Case:
    from scipy.io import loadmat

    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{source}: MAT version 7.3 cannot be read; save the case with -v7")
    try:
        _refuse_vast_mat(data, source)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            variables = loadmat(io.BytesIO(data), simplify_cells=True)
        # Version 1 of the format has no struct round its matrices.
        holders = {k: v for k, v in variables.items() if isinstance(v, dict) and "bus" in v}
        if len(holders) > 1:
            raise InputError(f"{source}: holds several cases ({some_of(holders)}); save just one")
        held: dict[str, Any] = next(iter(holders.values()), variables)
        names = [name for name in (*FIELDS, *FOREIGN_FIELDS) if name in held]
        # Loose variables beside the matrices of version 1 are no part of the case.
        for name in (name for name in held if name not in names):
            value = held[name]
            is_array = isinstance(value, np.ndarray)
            is_matrix = bool(holders) and is_array and value.dtype.kind in "fiuc"
            if (value.size if is_array else True) and (cause := refusal_of(name, is_matrix)):
                raise InputError(f"{source}: {cause}")
        return {name: np.array(np.real(held[name]), dtype=float, ndmin=2) for name in names}
    except InputError:
        raise
    except Exception as error:  # a damaged file can fail anywhere in scipy or zlib
        raise InputError(f"{source}: not a readable MAT file ({error})") from None


def _refuse_vast_mat(data: bytes, source: str) -> None:
    """A MAT file is a header of 128 bytes and then elements, of which type 15 is compressed."""
    tag = struct.Struct("<II" if data[126:128] == b"IM" else ">II")
    at, room = 128, MAX_UNPACKED_BYTES
    while at + tag.size <= len(data):
        kind, size = tag.unpack_from(data, at)
        at += tag.size + size
        if kind == 15:
            room -= len(zlib.decompressobj().decompress(data[at - size : at], room))
            if not room:
                raise InputError(f"{source}: unpacks to more than {MAX_UNPACKED_BYTES / 1e6:g} MB")


def mat_bytes(case: Case) -> bytes:
    from scipy.io import savemat

    content = io.BytesIO()
    savemat(content, {"mpc": {"version": "2", **case}})
    return content.getvalue()
