"""The maximum principle, derived by CasADi: arcs, their laws and their junctions."""
