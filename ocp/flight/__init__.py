"""All that knows of aircraft.

`request` holds a climb or a descent as it was asked for, and `statement` makes a `Problem` of it
from `air`, `aircraft/` and `laws`. `procedures` solves it. `subject` presents it to a run, with
`inputs/` for its part of a scenario and `outputs/` for its part of the report.
"""
