"""Launching, watching and checking a run."""
