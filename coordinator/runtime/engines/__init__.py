"""The two ways of running the same agents."""
