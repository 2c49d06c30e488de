"""The aircraft climb: air, aircraft, the climb as a `Problem`, and its procedures."""
