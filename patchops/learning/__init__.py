"""Fitting models to streams of patches."""
