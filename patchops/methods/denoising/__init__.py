"""Recipes that remove noise."""
