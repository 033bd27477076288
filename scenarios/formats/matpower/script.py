"""The data of a MATPOWER .m file, found by interpreting a few forms of statement.

The forms are matrices of scalar arithmetic, scalar variables, the column names of `idx_bus` and
its like, and cells or columns set to a number or to a multiple of others, which is how case files
convert ohms, kW and kVA. Any other statement might change the data, and is refused.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from scenarios.errors import InputError
from scenarios.formats.matpower.arithmetic import NUMBER, Arithmetic, look_up_builtin
from scenarios.formats.matpower.fields import FIELDS, refusal_of
from scenarios.tree import Vector


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), start=first)}


# In the order in which each function returns them, which is not always that of the columns.
_INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
}
_PIECE = re.compile(
    r"""(?P<comment>[%\#][^\n]*+)
      | (?P<continuation>\.\.\.[^\n]*+\n?)
      | (?<![\w\])}.'])'(?:[^'\n]|'')*+' | "[^"\n]*+"
      | (?:[^%\#.'"\[\](){};,\n]|\.(?!\.\.))++
      | [\s\S]""",
    re.VERBOSE,
)
# Stands for a line break that does not end a statement or a row, so lines can still be counted.
_SOFT_BREAK = "\f"
_PLAIN_ROW = re.compile(rf"\s*+(?:[+-]?{NUMBER}(?:\s*+,\s*+|\s++|\Z))++")
_INDEX = r"(\[[^\]]*+\]|[\w\s:+-]++)"
_BLOCK = rf"\(\s*+{_INDEX}\s*+,\s*+{_INDEX}\s*+\)"
_HARMLESS = re.compile(r"(?:disp|fprintf|warning)\s*\((?:'[^']*+'|\"[^\"]*+\")\)|clc")


class Statement(NamedTuple):
    line: int
    text: str


def interpret_case(text: str, source: str) -> dict[str, Vector]:
    """The case's FIELDS as matrices, with the file's conversions applied."""
    case = _Case()
    for count, statement in enumerate(_statements(text, source)):
        word = re.match(r"\w*", statement.text)
        if word and word[0] in ("function", "end", "endfunction", "return") and count:
            break
        case.line = statement.line
        try:
            with np.errstate(all="ignore"):
                case.interpret(statement.text)
        except (ValueError, ArithmeticError) as error:
            shown = " ".join(statement.text[:200].split())
            shown = shown if len(shown) <= 60 else f"{shown[:59]}…"
            raise InputError(f"{source}: line {case.line}: {shown!r}: {error}") from None
    return case.fields


def _statements(text: str, source: str) -> Iterator[Statement]:
    pieces: list[str] = []
    line = first_line = 1
    depth = 0
    for found in _PIECE.finditer(_without_block_comments(text) + "\n"):
        piece = found[0]
        if found["continuation"]:
            piece = _SOFT_BREAK
        if not pieces:
            first_line = line
        line += piece in ("\n", _SOFT_BREAK)
        depth += (piece in ("[", "(", "{")) - (piece in ("]", ")", "}"))
        if depth < 0:
            raise InputError(f"{source}: line {line}: {piece!r} closes no bracket")
        if not depth and piece in (";", ",", "\n"):
            if pieces:
                yield Statement(first_line, "".join(pieces).strip())
            pieces = []
        elif not found["comment"] and (pieces or piece.strip()):
            pieces.append(piece)
    if pieces:
        raise InputError(f"{source}: line {first_line}: a bracket is never closed")


def _without_block_comments(text: str) -> str:
    lines, depth = [], 0
    for line in text.replace(_SOFT_BREAK, " ").split("\n"):
        depth += line.strip() in ("%{", "#{")
        lines.append("%" if depth else line)
        if depth and line.strip() in ("%}", "#}"):
            depth -= 1
    return "\n".join(lines)


class _Case:
    def __init__(self) -> None:
        self.fields: dict[str, Vector] = {}
        self.line = 0
        self._struct = "mpc"
        self._variables: dict[str, float] = {}

    def interpret(self, text: str) -> None:
        target, _, value = (part.strip() for part in text.partition("="))
        field = re.fullmatch(rf"{self._struct}\.(\w++)\s*+(.*)", target, re.DOTALL)
        if re.match(r"function\b", text):
            self._read_header(target)
        elif text == "define_constants":
            for names in _INDEX_FUNCTIONS.values():
                self._variables.update(names)
        elif target.startswith("[") and value.removesuffix("()") in _INDEX_FUNCTIONS:
            numbers = _INDEX_FUNCTIONS[value.removesuffix("()")].values()
            self._variables.update(zip(re.findall(r"\w+|~", target), numbers, strict=False))
        elif field and field[1] not in FIELDS:
            is_matrix = not field[2].startswith(".") and bool(re.match(r"\[\s*+[^'\"\s]", value))
            is_empty = re.fullmatch(r"[\[{][\s;]*+[\]}]", value)
            if not is_empty and (cause := refusal_of(field[1], is_matrix)):
                raise ValueError(cause)
        elif field and not field[2] and value:
            self.line += _line_breaks(text[: text.index(value, text.index("="))])
            self.fields[field[1]] = self._matrix(value)
        elif field and field[1] in self.fields and (block := re.fullmatch(_BLOCK, field[2])):
            self._assign(field[1], block, value)
        elif target.isidentifier() and target != self._struct and value:
            self._variables[target] = Arithmetic(value, self._look_up).value()
        elif not (
            _HARMLESS.fullmatch(text) or (value in ("struct", "struct()") and not self.fields)
        ):
            raise _refusal()

    def _read_header(self, start: str) -> None:
        outputs = re.findall(r"\w+", start)[1:]
        if len(outputs) != 1:
            raise ValueError("not a case of format version 2; load it in MATPOWER and use savecase")
        self._struct = outputs[0]

    def _matrix(self, text: str) -> Vector:
        if not (text.startswith("[") and text.endswith("]")):
            return np.array([[Arithmetic(text, self._look_up).value()]])
        rows: list[list[float]] = []
        for line in text[1:-1].split("\n"):
            for row in filter(str.strip, line.split(";")):
                if _PLAIN_ROW.fullmatch(row):
                    rows.append(list(map(float, row.replace(",", " ").split())))
                else:
                    rows.append(Arithmetic(row, self._look_up).row())
                if len(rows[-1]) != len(rows[0]):
                    raise ValueError(f"a row of {len(rows[-1])} values, after {len(rows[0])}")
            self.line += 1 + _line_breaks(line)
        return np.array(rows, ndmin=2)

    def _assign(self, field: str, block: re.Match[str], value: str) -> None:
        matrix = self.fields[field]
        cells = self._cells(block, matrix)
        try:
            values = self._numbers(value)
        except ValueError:
            values = self._scaled_block(field, value)
        shape = matrix[cells].shape
        # MATLAB lets a row fill a column.
        if values.size != 1 and np.squeeze(values).shape != np.squeeze(matrix[cells]).shape:
            raise _refusal()
        matrix[cells] = values if values.size == 1 else values.reshape(shape)

    def _numbers(self, text: str) -> Vector:
        line = self.line
        try:
            return self._matrix(text)
        finally:
            self.line = line

    def _scaled_block(self, field: str, value: str) -> Vector:
        # A factor may stand before the block, after it, or both.
        blocks = re.finditer(rf"\b{self._struct}\.{field}\s*+{_BLOCK}", value)
        origin = next((found for found in blocks if re.search(r"[:\[]", found[0])), None)
        if origin is None:
            raise _refusal()
        before, after = value[: origin.start()].strip(), value[origin.end() :].strip()
        is_product = before[-1:] in ("", "*") and re.match(r"\.?[*/]|\Z", after)
        if not is_product:
            raise _refusal()
        factor = Arithmetic(f"* {before} 1 {after}", self._look_up).factor()
        matrix = self.fields[field]
        scaled: Vector = matrix[self._cells(origin, matrix)] * factor
        return scaled

    def _cells(self, block: re.Match[str], matrix: Vector) -> Any:
        return np.ix_(*map(self._places, block.groups(), matrix.shape))

    def _places(self, index: str, size: int) -> list[int]:
        """The rows or columns that `:`, `3`, `[PD QD]` or `2:end` stand for."""
        text = re.sub(r"\bend\b", str(size), index.strip().strip("[]"))
        if text == ":":
            return list(range(size))
        if ":" not in text:
            numbers = Arithmetic(text if "[" in index else f"({text})", self._look_up).row()
            return [_place(number, size) for number in numbers]
        if text.count(":") > 1:
            raise _refusal()
        first, last = (_place(Arithmetic(x, self._look_up).value(), size) for x in text.split(":"))
        return list(range(first, last + 1))

    def _look_up(self, name: str, arguments: list[float]) -> float:
        struct, _, field = name.partition(".")
        if struct != self._struct or field not in self.fields:
            return look_up_builtin(name, arguments, self._variables)
        matrix = self.fields[field]
        if len(arguments) == 2:
            row, column = map(_place, arguments, matrix.shape)
            return float(matrix[row, column])
        if arguments or matrix.size != 1:
            raise _refusal()
        return float(matrix[0, 0])


def _place(number: float, size: int) -> int:
    if not (1 <= number <= size and number == int(number)):
        raise ValueError(f"the index {number:g} is not a whole number from 1 to {size}")
    return int(number) - 1


def _line_breaks(text: str) -> int:
    return text.count("\n") + text.count(_SOFT_BREAK)


def _refusal() -> ValueError:
    return ValueError(
        "this statement may change the data, and cannot be read without running the file; "
        "run it in MATPOWER and store the result with savecase"
    )
