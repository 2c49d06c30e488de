"""Aircraft models, one in each file."""
