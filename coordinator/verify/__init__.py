"""The central optimum, and the check of the agents' setpoints against it.

`central` has the check, and `balanced` and `three_phase` each a central solve under it.
`reference` is the way in. They load the solvers; `results.checks`, with their results, does not.
"""
