"""Image files.

A format is one module. It has `read`, and perhaps `write` and `lost`, and a literal `FORMATS` that
gives its suffixes, its marks, what it keeps, and any module that streams it.
`patchops._runtime.files` reads those literals as text, so the command checks its paths before it
loads NumPy.

`Picture` describes what any file means, `replacing` is the one safe write, and `plain_errors` the
one boundary for a file's errors.
"""
