"""Seeded problems that cross every feature with every other, and a judge of the answers.

draws      what a draw is: plain data, with expressions as text
generator  one draw from one seed
meaning    what a draw means in numbers: tables, seams, and the order of things at an instant
program    its optimum for fixed times, as a quadratic program
flight     a returned control, flown by SciPy
judge      the faults of an answer
stating    a draw as an `ocp.Problem`, or as a scenario
ways       the ways into the package
clock      a limit on the time of one draw
trial      one seed from start to outcome

Only `stating`, `ways` and `trial` import `ocp` or CasADi.

To add a feature, write a step in `generator.FEATURES`. That is all, if its expressions are affine
in the states, controls and unknowns. A new kind of declaration also needs a field of `Draw`, its
meaning in `meaning` or `program`, and a line in each function of `stating`. To add a way in, write
it in `ways.WAYS` and give it a share in `generator.SHARES`.
"""
