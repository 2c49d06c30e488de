"""Limits on input, far above real use, that keep a refusal quick and small."""

FILE_BYTES = 1_000_000
YAML_DEPTH = 30
YAML_ALIASES = 1000
YAML_VALUES = 100_000  # with each alias counted at its full size
EXPRESSION_LENGTH = 10_000
EXPRESSION_DEPTH = 200
NAME_LENGTH = 100
VARIABLES = 200  # states, controls, parameters, definitions, constraints: of each
FAULTS = 50  # that are listed
TABLE_BYTES = 20_000_000
TABLE_ROWS = 100_000
TITLE_ROWS = 100  # above a table's header
