"""Units of length, as ImageJ and OME spell them."""

_SPELLINGS = {
    1e3: "m meter metre",
    25.4: "in inch",
    10.0: "cm centimeter",
    1.0: "mm millimeter",
    1e-3: "µm μm um \\u00b5m micron microns micrometer",
    1e-6: "nm nanometer",
    1e-7: "å \\u00c5 angstrom",
    1e-9: "pm picometer",
}


def in_millimetres(sizes: dict[str, tuple[float | str | None, str | None]]) -> dict[str, float]:
    """Convert each axis's size and unit, and leave out those that are unknown."""
    return {
        letter: float(size) * factor
        for letter, (size, unit) in sizes.items()
        for factor, names in _SPELLINGS.items()
        if size and str(unit).lower() in names.split()
    }
