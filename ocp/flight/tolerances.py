"""The thresholds that decide something about a flight. They do not move with the solvers'."""

# Relative. A speed or level typed at its limit can pass it by the rounding of a change of unit, or
# of CAS to true airspeed and back. It still counts as on the limit.
CONVERSION = 1e-12

# Relative. A flight that ends this near its `distance` has no cruise. A direct solution stays
# about this far inside a limit that it rides.
NO_CRUISE = 1e-6

# In m. A crossover altitude is printed to a metre or a foot, and saved in full.
CROSSOVER = 1e-6
ON_SCHEDULE = 1e-10  # a speed this close to a schedule's needs no arc to reach it
EVENT = 1e-12  # over a step: how well the planner locates the end of a leg
UNFLOWN = 1e-6  # a speed that is held for less of the flight than this is not flown
PRESSED = 1e-9  # a schedule with less room than this is held back by that limit
CHEAPER = 1e-11  # a schedule must gain this much to replace another; less is the integrator's error
BINDS = 1e-10  # of the cost: a limit whose usual step is worth less does not bind
