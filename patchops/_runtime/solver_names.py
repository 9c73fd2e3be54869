"""The solvers' public names, so that the lazy loader can reach them by a relative import."""

from solvers import *  # noqa: F403
