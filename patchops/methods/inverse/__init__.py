"""Recipes that invert an operator."""
