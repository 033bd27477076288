"""What runs an algorithm: the agent, its host, and their processes."""
