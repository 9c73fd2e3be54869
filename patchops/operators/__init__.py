"""Patch operators and forward models."""
