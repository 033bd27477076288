"""Tables as people save them: CSV, TSV or xlsx in any encoding and locale, whatever the columns."""

from scenarios.formats.sheets.sheet import SUFFIXES, Row, Sheet, read_sheet

__all__ = ["SUFFIXES", "Row", "Sheet", "read_sheet"]
