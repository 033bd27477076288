"""Closed loop over time: the agents follow a profile, beside the controllers they would replace."""
