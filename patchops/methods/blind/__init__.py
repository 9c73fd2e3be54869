"""Finding a blur kernel from the blurred image alone."""
