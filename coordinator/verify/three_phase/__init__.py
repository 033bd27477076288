"""The central solve and the check on a three-phase feeder."""
