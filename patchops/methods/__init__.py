"""The two formulations and the named methods."""
