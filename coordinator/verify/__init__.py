"""The central optimum, and the check of the agents' setpoints against it.

`solve.solve_central`, `check.check_setpoints` and `infeasibility.explain_infeasibility` are the
entry points. They load the solvers; `results.checks`, which holds their results, does not.
"""
