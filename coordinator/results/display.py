"""How a result shows itself in Python: in a few lines, in a notebook, or as a DataFrame."""

import html
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any


class Displayed(ABC):
    @abstractmethod
    def _facts(self) -> dict[str, str]:
        """Labelled lines, of which the first is the heading."""

    def __repr__(self) -> str:
        return "\n  ".join(f"{label}: {text}" for label, text in self._facts().items())

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = (
            f"<tr>{cell('th', label)}{cell('td', html.escape(text))}</tr>"
            for label, text in self._facts().items()
        )
        return f"<table>{''.join(rows)}</table>"


def figure(value: float | None) -> str:
    return "unknown" if value is None else f"{value:,.4f}"


def limits_words(held: bool | None) -> list[str]:
    return [] if held is None else ["limits held" if held else "limits NOT held"]


def as_frame(columns: Mapping[str, Sequence[Any]]) -> Any:
    """The first column is the index."""
    try:
        import pandas
    except ImportError:
        raise ImportError("to_frame needs pandas: pip install 'varmesh[pandas]'") from None
    return pandas.DataFrame(columns).set_index(next(iter(columns)))
