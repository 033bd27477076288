"""Each trip is a whole Newton step, after which each inequality alone returns to its bounds."""
