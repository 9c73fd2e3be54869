"""Threads, compilation, memory, vectors, and checks of arguments. Nothing here knows of priors."""
