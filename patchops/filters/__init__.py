"""Affinity kernels, and the smoothing filters that they define."""
