"""Families of solutions as parameters vary: `follow`, `sweep` and `structure_map`."""
