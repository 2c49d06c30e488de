"""The best switching times for given arcs, by multiple shooting on the state alone."""
