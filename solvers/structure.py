"""The fast steps of a multiple of an operator, and the mask in front of one."""

import numbers
from typing import Any

import numpy as np

from .products import operands


class Multiple:
    """The steps of ``c A``, from those that A offers. `power` is ``|c|²``."""

    def __init__(self, operator: Any, power: float) -> None:
        self._operator, self._power = operator, power

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not callable(method := getattr(self._operator, name, None)):
            raise AttributeError(name)
        if name in ("gram_diagonal", "cogram_diagonal", "cogram"):
            return lambda *vector: self._power * method(*vector)
        if name in ("solve_shifted", "precondition_shifted", "precondition_cogram"):
            return lambda rhs, shift: method(rhs, shift / self._power) / self._power
        raise AttributeError(name)


def fast_steps(operator: Any) -> Any:
    """Return what has the operator's fast steps as methods: itself, unless it is a multiple."""
    inner, factor = operands(operator, "Scaled") or (None, None)
    if isinstance(factor, numbers.Number) and factor != 0:
        return Multiple(fast_steps(inner), float(np.abs(factor)) ** 2)  # type: ignore[call-overload]
    return operator


def split_mask(operator: Any) -> tuple[Any, Any] | None:
    """Return M and A if the operator is ``M A``, where M only keeps or drops each measurement."""
    if scaled := operands(operator, "Scaled"):
        inner = split_mask(scaled[0])
        return inner and (inner[0], scaled[1] * inner[1])
    if (parts := operands(operator, "Product")) is None:
        return None
    numbered = np.arange(1.0, parts[0].shape[1] + 1)
    kept = np.ravel(parts[0].matvec(numbered))
    back = np.ravel(parts[0].rmatvec(kept))
    selects = (
        np.isin(kept, np.append(0, numbered)).all() and ((back == numbered) | (back == 0)).all()
    )
    return parts if selects else None
