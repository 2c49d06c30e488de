"""Files as people save them: their encodings, their limits, and columns of numbers."""
