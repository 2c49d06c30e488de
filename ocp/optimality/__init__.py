"""What a finished solution is worth: the verifier, which shares no assembly with the solvers."""
