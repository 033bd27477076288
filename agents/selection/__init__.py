"""Choosing at most K inverters of a tree, by the agents themselves."""

from agents.selection.chooser import Selection

__all__ = ["Selection"]
