"""The problem as stated, and its one symbolic form."""
