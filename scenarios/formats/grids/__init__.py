"""Grids from other programs: pandapower and MATPOWER, read as feeders and written back."""
