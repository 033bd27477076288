"""How a command ends."""

OK = 0
FAILED = 1  # it ran, but did not converge and verify
BAD_INPUT = 2
INFEASIBLE = 3
INTERRUPTED = 130
