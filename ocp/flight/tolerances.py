"""The thresholds that decide something about a flight. They do not move with the solvers'."""

# Relative. A speed or level typed at its limit can pass it by the rounding of a change of unit, or
# of CAS to true airspeed and back. It still counts as on the limit.
CONVERSION = 1e-12

# Relative. A flight that ends this near its `distance` has no cruise. A direct solution stays
# about this far inside a limit that it rides.
NO_CRUISE = 1e-6

# In m. A crossover altitude is printed to a metre or a foot, and saved in full.
CROSSOVER = 1e-6
