"""The keys of a climb or a descent in a scenario, and the files that describe an aircraft."""
