"""Random instruments and scenes. They train the noise estimator, and the cascades for coloured noise.

A kind of noise that is misread is mended here: add it to a family, or add a family, and train again.
"""
