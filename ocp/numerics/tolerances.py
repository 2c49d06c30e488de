"""Every tolerance of the solvers. All are relative: to the range of a variable along the
trajectory, to the horizon, or to the cost's sensitivity, so none depends on units."""

# Direct method.
NLP = 1e-9  # IPOPT's; the duals must be sharp enough to tell a bang arc from a singular one
AT_BOUND = 1e-3  # an interior-point control stays this far from a bound whose dual is small
ON_LIMIT = 1e-6  # likewise for a state constraint
MESH = 1e-6  # default error in the cost of an `approximate` answer
BETWEEN_NODES = 1e-5  # how far an `approximate` answer may cross a limit between its nodes
OUT_OF_REACH = 1e-5  # an end condition missed by more than this, at best, is called infeasible

# Flows and shooting.
STEP = 1e-11  # error of one Runge-Kutta step; leaves a factor 100 for ill conditioning
PICARD = 2e-13  # change at which the check's integrator has converged; it is added to the error
NEWTON = 1e-12  # residual or step at which Newton's method stops
NEAR_ZERO = 1e-6  # a least-squares residual below this may be only the error of a coarse mesh
RANK = 1e-11  # singular values below this are redundant conditions
RESOLUTION = 1e-3  # least range, over its size, that a variable is scaled by; bounds rounding
DIFFERENCE = 1e-6  # step of the finite differences that steer, but never decide, an iteration

# Checks.
CHECK = 1e-9  # a condition of the maximum principle may be missed by this much
UNRESOLVED = 1e-6  # a step's polynomials miss the problem's functions by more only at a feature
UNRESOLVED_CELL = 1e-3  # likewise for the lower degree of the direct method
NOISE = 1e-13  # variations of a monitor below this are rounding
LEVERAGE = 10.0  # what a miss in the state is worth in cost may be this many times CHECK
ABNORMAL = 1e3  # a costate this far above the cost's own range is near the edge of what is reached
EMPTY_ARC = 1e-10  # an arc shorter than this has no length

# Fixed structure.
REDUNDANT = 1e-8  # a gradient this small is what is left of an identity by the integrator
OPTIMAL_TIMES = 1e-9  # step at which the switching times are optimal
ON_SCHEDULE = 1e-10  # a speed this close to a schedule's needs no arc to reach it

# Following.
LOCATE = 1e-11  # of a change of structure, over the parameter's range; 1e-8 is promised
BORDER = 2e-4  # gap between a traced border and its chords, over the map's size
SAME_POINT = 1e-5  # border ends closer than this, over the map's size, are one meeting point
