"""ADMM's synchronous rounds for many buses at once, through the agents' own equations."""
