"""Reading arcs and costates from a solution, as a guess for shooting."""
