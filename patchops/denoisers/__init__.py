"""Priors as proxes of whole images, and chains of them."""
