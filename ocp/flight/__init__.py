"""Air, aircraft, a flight as a `Problem`, and the procedures that fly it."""
