"""Tracking: the agents follow a profile, beside the controllers they would replace."""
