"""The records, columns and charts in which a flight is reported."""
