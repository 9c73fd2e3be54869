"""Image files. A format is a row of `formats.FORMATS`, and a module with `read` and `write`."""
