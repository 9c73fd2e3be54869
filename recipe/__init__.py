"""The recipe for every shipped model: ``python -m recipe --help``."""
