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
_TIMES = {
    3600: "h hr hour hours",
    60: "min minute minutes",
    1: "s sec second seconds",
    1e-3: "ms msec millisecond",
    1e-6: "µs us usec microsecond",
}
_SECONDS = {name: seconds for seconds, names in _TIMES.items() for name in names.split()}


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
