"""From the bytes of an xlsx workbook to the rows of its sheets."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import date, time
from typing import Any

from scenarios.errors import InputError

ZIP_MARK = b"PK\x03\x04"
MAX_UNPACKED_BYTES = 200_000_000
MAX_CELLS = 10_000_000
UNSAVED_FORMULA = "#(a formula with no saved value; open and save the workbook)"

Cell = str | float


def read_workbook(data: bytes, source: str) -> dict[str, list[list[Cell]]]:
    """Every visible sheet by its title. Numbers stay numbers, and dates become ISO text."""
    with _refusing_damage(data, source):
        return _read_sheets(data, source)


def sheet_titles(data: bytes, source: str) -> list[str]:
    """Empty if the data is no zip archive, as when a text file has a workbook's suffix."""
    from openpyxl import load_workbook

    if not data.startswith(ZIP_MARK):
        return []
    with _refusing_damage(data, source), closing(load_workbook(io.BytesIO(data), True)) as book:
        return list(book.sheetnames)


@contextmanager
def _refusing_damage(data: bytes, source: str) -> Iterator[None]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked_bytes = sum(member.file_size for member in archive.infolist())
        if unpacked_bytes > MAX_UNPACKED_BYTES:
            raise InputError(f"{source}: unpacks to more than {MAX_UNPACKED_BYTES / 1e6:g} MB")
        with warnings.catch_warnings():
            # They concern styles and extensions, which hold no values.
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can fail anywhere in zipfile, XML or openpyxl
        raise InputError(f"{source}: not a readable xlsx workbook ({error})") from None


def _read_sheets(data: bytes, source: str) -> dict[str, list[list[Cell]]]:
    from openpyxl import load_workbook

    sheets: dict[str, list[list[Cell]]] = {}
    cell_count = 0
    # A formula that was never calculated reads as an empty cell, unless formulas are read too.
    with (
        closing(load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as values,
        closing(load_workbook(io.BytesIO(data), read_only=True)) as formulas,
    ):
        for sheet, twin in zip(values.worksheets, formulas.worksheets, strict=True):
            if sheet.sheet_state != "visible":
                continue
            rows = sheets[sheet.title] = []
            for row, written in zip(_rows(sheet), _rows(twin), strict=True):
                cell_count += len(row) + 1
                if cell_count > MAX_CELLS:
                    raise InputError(f"{source}: holds more than {MAX_CELLS:,} cells")
                rows.append([_cell(*pair) for pair in zip(row, written, strict=True)])
    return sheets


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    # Some programs state a sheet's size wrongly.
    sheet.reset_dimensions()
    yield from sheet.iter_rows()


def _cell(saved: Any, written: Any) -> Cell:
    value = saved.value
    if value is None:
        # A formula whose result is "" is saved as text without a value.
        unsaved = written.data_type == "f" and saved.data_type == "n"
        return UNSAVED_FORMULA if unsaved else ""
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return str(value)
