"""Everything that finds arcs: the bridge from direct collocation to indirect shooting.

`reading` reads guesses of the structure from a collocation solution, with the help of `runs`,
`pulses`, `touches` and `control_jumps`. `structures` takes one from a `Solution` or from the user.
`search` shoots on the guesses, and on those that `repair` and `completions` derive from its
failures by `edits`. `description` names the arcs of an answer that stays approximate.
"""
