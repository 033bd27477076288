"""One bus's view of the feeder: its equations, its neighbours, and passes along the tree."""
