"""Many solves: over a day, over a grid of options, and for the paper's figures."""
