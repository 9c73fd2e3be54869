"""Priors, as proximal operators."""
