"""The records of a comparison, as a table and as a figure."""

import math
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

_COLUMNS = {
    "weight": ".3g",
    "psnr": ".2f",
    "ssim": ".4f",
    "objective": ".6g",
    "steps": ".0f",
    "seconds": ".3g",
}


class Comparison(list[dict[str, Any]]):
    """What `compare` returns: a list with a record for each method, noise level and image.

    ``pandas.DataFrame(comparison)`` loads it, and printing it gives a table of means. The keys are
    "method", "prior", "formulation", "solver", "sigma", "image", "weight", "psnr", "ssim",
    "objective", "steps", "seconds", "status" and "error". What a method does not have is None or NaN.

    Attributes
    ----------
    histories : dict
        The solver's `History` for each (method, sigma, image) that has one.

    Examples
    --------
    >>> comparison = po.compare([np.eye(16)], None, 0.1, {"nothing": lambda y, A, sigma: y})
    >>> [round(row["psnr"]) for row in comparison.summary()]
    [23]
    """

    def __init__(self, records: Iterable[dict[str, Any]] = ()) -> None:
        super().__init__(records)
        self.histories: dict[tuple[str, float, int], Any] = {}

    def summary(self) -> list[dict[str, Any]]:
        """Return a record for each noise level and method, of means over the images.

        A method that failed on any image has NaN, since a mean of the others would flatter it.
        """
        groups: dict[tuple[float, str], list[dict[str, Any]]] = {}
        for record in self:
            groups.setdefault((record["sigma"], record["method"]), []).append(record)
        return [
            {key: value for key, value in group[0].items() if key != "image"}
            | {key: float(np.mean([record[key] for record in group])) for key in _COLUMNS}
            | {"error": next((record["error"] for record in group if record["error"]), None)}
            | {"status": ", ".join(sorted({r["status"] for r in group if r.get("status")})) or None}
            for group in groups.values()
        ]

    def __str__(self) -> str:
        rows = [["method", "sigma", *_COLUMNS, "status", "error"]] + [
            [
                row["method"],
                f"{row['sigma']:.4g}",
                *(
                    "" if math.isnan(row[k]) else format(row[k], spec)
                    for k, spec in _COLUMNS.items()
                ),
                row["status"] or "",
                row["error"] or "",
            ]
            for row in self.summary()
        ]
        columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
        padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
        lines = [f"| {' | '.join(cells)} |" for cells in zip(*padded, strict=True)]
        rule = f"|{'|'.join('-' * (len(column[0]) + 2) for column in padded)}|"
        return "\n".join([*lines[:1], rule, *lines[1:]])

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw convergence on the first image, and quality against time, in a row for each noise level.

        Parameters
        ----------
        path : str or path, optional
            A file to write. Without one, the figure is pyplot's, to show or to save.

        Returns
        -------
        matplotlib.figure.Figure
        """
        import matplotlib.figure
        import matplotlib.pyplot

        sigmas = list(dict.fromkeys(record["sigma"] for record in self))
        new: Any = matplotlib.pyplot.figure if path is None else matplotlib.figure.Figure
        figure = new(figsize=(11, 3.6 * len(sigmas)), layout="constrained")
        for sigma, axes in zip(sigmas, figure.subplots(len(sigmas), 2, squeeze=False), strict=True):
            self._draw_level(sigma, *axes)
        if path is not None:
            figure.savefig(path)
        return figure

    def _draw_level(self, sigma: float, left: Any, right: Any) -> None:
        rows = [row for row in self.summary() if row["sigma"] == sigma and not row["error"]]
        for index, row in enumerate(rows):
            colour, marker = f"C{index}", "osD^v"[index // 10 % 5]
            right.semilogx(row["seconds"], row["psnr"], marker, color=colour)
            if history := self.histories.get((row["method"], sigma, 0)):
                # Residuals, since the objectives of unlike criteria cannot be compared.
                residuals = np.maximum(history.primal_residual, history.dual_residual)
                left.plot(history.seconds, np.where(residuals > 0, residuals, np.nan), color=colour)
        left.set(xlabel="seconds", ylabel="larger residual", yscale="log")
        left.set_title(f"Convergence, sigma {sigma:.3g}")
        right.set(xlabel="seconds an image", ylabel="PSNR (dB)", title="Quality against time")
        if rows:
            # Matplotlib would drop a name that starts with "_", and typeset one with "$".
            place = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "fontsize": "small"}
            legend = right.legend(right.lines, ["?"] * len(rows), **place)
            for text, row in zip(legend.get_texts(), rows, strict=True):
                text.set(text=row["method"], parse_math=False)
