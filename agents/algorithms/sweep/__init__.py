"""The exact optimum by passes up and down the tree. See docs/internals/sweep.md for the method."""

from agents.algorithms.sweep.algorithm import Sweep

__all__ = ["Sweep"]
