"""Numbers as text in any locale. A spelling with two readings is refused, never guessed."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

_PLAIN = re.compile(r"[+-]?(?:(?:\d++\.?\d*+|\.\d++)(?:e[+-]?\d++)?|nan|inf|infinity)", re.I)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,\s'’])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
# 1,234 or 1.234: a little over one, or over a thousand.
_TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
# The typographic minus, and the full-width forms of East Asian keyboards.
_PLAIN_CHARACTERS = str.maketrans("−－＋．，０１２３４５６７８９", "--+.,0123456789")


@dataclass(frozen=True)
class NumberStyle:
    """The marks that a file is seen to use for decimals and between thousands."""

    decimal_marks: frozenset[str]
    group_marks: frozenset[str]

    @classmethod
    def seen_in(cls, texts: Iterable[str], delimiter: str | None) -> "NumberStyle":
        decimal_marks, group_marks = set(), set()
        for text in map(_in_plain_characters, texts):
            if _TWO_READINGS.fullmatch(text):
                continue
            if grouped := _GROUPED.fullmatch(text):
                group_marks.add(grouped[1])
                decimal_marks.add(grouped[2])
            elif _PLAIN.fullmatch(text.replace(",", ".")):
                decimal_marks.update(mark for mark in ".," if mark in text)
        decimal_marks &= {".", ","}
        if not decimal_marks and "." not in group_marks and delimiter != ";":
            decimal_marks.add(".")
        if delimiter == "," and "," not in decimal_marks:
            group_marks.add(",")
        return cls(frozenset(decimal_marks), frozenset(group_marks))

    def parse(self, written: str) -> float:
        """The value of a cell. Raises ValueError with the cause."""
        text = _in_plain_characters(written)
        if doubtful := _TWO_READINGS.fullmatch(text):
            mark = doubtful[1]
            whole, decimal = text.replace(mark, ""), text.replace(mark, ".")
            if (mark in self.decimal_marks) == (mark in self.group_marks):
                raise ValueError(
                    f"{written!r} could mean {whole} or {decimal}; write {whole} or {text}0"
                )
            return float(decimal if mark in self.decimal_marks else whole)
        if grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped[1], "")
        text = text.replace(",", ".")
        if not _PLAIN.fullmatch(text):
            raise ValueError(f"{written[:70]!r} is not a number")
        return float(text)


def _in_plain_characters(text: str) -> str:
    return text.translate(_PLAIN_CHARACTERS)
