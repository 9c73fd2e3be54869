"""Criteria: analysis, synthesis, their data terms, and the choice of a weight."""
