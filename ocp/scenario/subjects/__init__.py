"""What a scenario can be about. `base` has the interface, and each kind of subject meets it."""
