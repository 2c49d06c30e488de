"""Reading scenarios and aircraft files."""
