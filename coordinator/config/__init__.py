"""From options and files to the problem that a run starts from."""
