"""The indirect method: the maximum principle's boundary value problem, for given arcs."""
