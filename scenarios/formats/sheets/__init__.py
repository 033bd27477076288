"""Tables as people have them: CSV, TSV or xlsx in any encoding and locale, or in memory."""

from scenarios.formats.sheets.book import SUFFIXES, Book, open_book, read_sheet
from scenarios.formats.sheets.records import is_records
from scenarios.formats.sheets.sheet import Row, Sheet

__all__ = ["SUFFIXES", "Book", "Row", "Sheet", "is_records", "open_book", "read_sheet"]
