"""Tables of lines, as feeders are published: from, to, R and X, with loads in the rows or apart."""

from scenarios.formats.lines.feeder import is_line_table, read_lines

__all__ = ["is_line_table", "read_lines"]
