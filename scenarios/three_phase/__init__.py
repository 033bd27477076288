"""Unbalanced feeders: each bus has nodes, and each branch a matrix."""
