"""Fair comparisons of methods on simulated data."""
