"""A solution, its functions of time, its file and its figure."""
