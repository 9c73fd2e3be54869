"""The way from a caller's array to unit scale and back, taken once a call."""
