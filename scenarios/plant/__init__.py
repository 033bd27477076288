"""The plant: the grid as it really is, beside the feeder on record that the agents are given."""
