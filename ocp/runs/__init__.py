"""One run of a scenario: reading it, solving it here or on workers, and saving the results."""
