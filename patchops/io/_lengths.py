"""Units of length and of time, as ImageJ and OME spell them."""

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
_SECONDS = {"s": 1, "sec": 1, "seconds": 1, "ms": 1e-3, "msec": 1e-3, "µs": 1e-6, "usec": 1e-6}
_SECONDS |= {"min": 60, "h": 3600, "hr": 3600, "hour": 3600}


def in_millimetres(sizes: dict[str, tuple[float | str | None, str | None]]) -> dict[str, float]:
    """Convert each axis's size and unit, and leave out those that are unknown."""
    return {
        letter: float(size) * factor
        for letter, (size, unit) in sizes.items()
        for factor, names in _SPELLINGS.items()
        if size and str(unit).lower() in names.split()
    }


def in_seconds(time: float | str | None, unit: str) -> float | None:
    """Convert a time, unless it is zero or its unit is unknown."""
    seconds = float(time or 0) * _SECONDS.get(unit, 0)
    return seconds if seconds > 0 else None
