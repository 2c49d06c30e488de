"""Families of solutions: paths, sweeps and maps."""
