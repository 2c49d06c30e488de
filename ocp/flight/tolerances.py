"""The thresholds that decide something about a flight. They do not move with the solvers'."""

# Relative. A speed or level typed at its limit can pass it by the rounding of a change of unit, or
# of CAS to true airspeed and back. It still counts as on the limit.
CONVERSION = 1e-12

LEVEL_DIGITS = 6  # levels that agree to so many decimals of a metre are one, for the same reason

# Relative. A flight that ends this near its `distance` has no cruise. A direct solution stays
# about this far inside a limit that it rides.
NO_CRUISE = 1e-6

# In m. A crossover altitude is printed to a metre or a foot, and saved in full.
CROSSOVER = 1e-6
ON_SCHEDULE = 1e-10  # a speed this close to a schedule's needs no arc to reach it
HELD = 1e-7  # the same after an arc that held it, where only the planner's steps have moved it
EVENT = 1e-12  # over a step: how well the planner locates the end of a leg
UNFLOWN = 1e-6  # a speed that is held for less of the flight than this is not flown
NEAR_SEAM = 0.05  # of the time: a junction this near a seam is also tried beyond it
PRESSED = 1e-9  # a schedule with less room than this is held back by that limit
NEARLY_PRESSED = 0.03  # with less room, rounding its speeds may take it past that limit
NEAR_ANGLE = 0.005  # in rad: the same for a bound of the path angle
AS_PRINTED = 2e-5  # of the cost: about half of its last printed digit
AS_GIVEN = 1e-5  # a given speed is printed to within this
CHEAPER = 1e-11  # a schedule must gain this much to replace another; less is the integrator's error
BINDS = 1e-10  # of the cost: a limit whose usual step is worth less does not bind
THRIFTIEST = 1e-3  # of the least fuel: its error on a coarse mesh
MASS_EFFECT = (
    3e-4  # of a speed: what the mass, which differs from path to path, may do to its extremes
)
LEVEL_FLIGHT = (
    0.02  # in m/s: a mesh step with no greater rate of climb is level, as a grid leaves it
)
ON_LEVEL = 1e-3  # in m: a point this near a level may be on either side of it
NOTICEABLE = 0.25  # in m/s: less speed than this would be printed as 0 kt
