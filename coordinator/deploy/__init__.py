"""Runs across hosts and containers. `files` and `host_agents` load no solver, for agents' sake."""
