"""The scalar arithmetic of MATLAB, as far as case files use it. Nothing is ever executed."""

import math
import re
from collections.abc import Callable, Mapping

MAX_DEPTH = 32

CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}
FUNCTIONS: dict[str, Callable[[float], float]] = {
    "abs": abs,
    **{name: getattr(math, name) for name in ("sqrt", "sin", "cos", "tan", "asin", "acos", "atan")},
}
NUMBER = r"(?:[0-9]++(?:\.(?![*/^]))?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?"
_TOKEN = re.compile(rf"(\s*+)({NUMBER}|[A-Za-z]\w*+(?:\.[A-Za-z]\w*+)?|\.?[*/^]|\S)")

# Gives the value of `name(arguments)`, or of a bare name when there are none.
LookUp = Callable[[str, list[float]], float]


class Arithmetic:
    """Reads values from left to right. Raises ValueError or ArithmeticError on anything else."""

    def __init__(self, text: str, look_up: LookUp) -> None:
        found = _TOKEN.findall(text.strip())
        self._tokens: list[str] = [
            token.lstrip(".") if token[-1] in "*/^" else token for _, token in found
        ]
        self._tokens += ["", ""]
        self._spaced = [bool(space) for space, _ in found] + [False, False]
        self._at = 0
        self._depth = 0
        self._in_row = False
        self._look_up = look_up

    def value(self) -> float:
        """The whole text as one expression."""
        value = self._sum()
        self._expect("")
        return value

    def row(self) -> list[float]:
        """The whole text as a row of a matrix, where `1 -2` is two values and `1 - 2` is one."""
        self._in_row = True
        values = []
        while self._tokens[self._at]:
            values.append(self._sum())
            if not self._take(",") and not self._spaced[self._at]:
                self._expect("")
        return values

    def factor(self) -> float:
        """The whole text as the tail of a product, such as `/ 1e3 * pf`."""
        value = self._product(1.0)
        self._expect("")
        return value

    def _sum(self) -> float:
        value = self._product(self._signed(self._power))
        while not self._sign_starts_next_value() and (sign := self._take("+", "-")):
            term = self._product(self._signed(self._power))
            value += term if sign == "+" else -term
        return value

    def _sign_starts_next_value(self) -> bool:
        spaced_before_only = self._spaced[self._at] and not self._spaced[self._at + 1]
        return self._in_row and not self._depth and spaced_before_only

    def _product(self, value: float) -> float:
        while operator := self._take("*", "/"):
            operand = self._signed(self._power)
            value = value * operand if operator == "*" else value / operand
        return value

    def _signed(self, unsigned: Callable[[], float]) -> float:
        sign = 1.0
        while taken := self._take("+", "-"):
            sign = -sign if taken == "-" else sign
        return sign * unsigned()

    def _power(self) -> float:
        value = self._atom()
        while self._take("^"):
            value = math.pow(value, self._signed(self._atom))
        return value

    def _atom(self) -> float:
        token = self._tokens[self._at]
        if token == "(":
            arguments = self._arguments()
            if len(arguments) == 1:
                return arguments[0]
        elif re.fullmatch(NUMBER, token):
            self._at += 1
            return float(token)
        elif token[:1].isalpha():
            self._at += 1
            parted = self._in_row and not self._depth and self._spaced[self._at]
            called = self._tokens[self._at] == "(" and not parted
            return self._look_up(token, self._arguments() if called else [])
        raise self._unexpected()

    def _arguments(self) -> list[float]:
        self._expect("(")
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise ValueError(f"brackets are nested more than {MAX_DEPTH} deep")
        values = [self._sum()]
        while self._take(","):
            values.append(self._sum())
        self._expect(")")
        self._depth -= 1
        return values

    def _take(self, *wanted: str) -> str:
        token = self._tokens[self._at]
        if token not in wanted:
            return ""
        self._at += 1
        return token

    def _expect(self, wanted: str) -> None:
        if self._tokens[self._at] != wanted:
            raise self._unexpected()
        self._at += bool(wanted)

    def _unexpected(self) -> ValueError:
        token = self._tokens[self._at]
        return ValueError(f"{token[:30]!r} is not understood here" if token else "it ends early")


def look_up_builtin(name: str, arguments: list[float], variables: Mapping[str, float]) -> float:
    """A variable, a constant or a function's value."""
    if not arguments and (name in variables or name in CONSTANTS):
        return variables[name] if name in variables else CONSTANTS[name]
    if len(arguments) == 1 and name in FUNCTIONS and name not in variables:
        return FUNCTIONS[name](arguments[0])
    raise ValueError(f"{name[:40]} is not a known number or function")
