"""The verifier. It reads the statement and a finished solution, and nothing of the solvers."""
