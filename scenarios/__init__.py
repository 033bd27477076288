"""Feeders: their model, validation, power flow and file formats."""
