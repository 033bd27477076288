"""An interior-point method, in which the whole feeder agrees on the length of each step."""
