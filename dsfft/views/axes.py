"""The names and physical scales of a signal's axes."""

from collections import Counter

import numpy as np

from dsfft.core.problem import Problem


def printable(text: str) -> str:
    """Spell out control characters, which could drive a terminal or forge a line of output."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def shorten(text: str, limit: int = 32) -> str:
    """Cut the middle out of a long name: its end is often what tells it from its neighbours."""
    return text if len(text) <= limit else f"{text[: limit - 11]}...{text[-8:]}"


def axis_names(problem: Problem) -> list[str]:
    """A distinct, printable name for each axis: its own, or x0, x1, ..."""
    return distinct(problem.names or ("",) * problem.dim, "x")


def output_names(problem: Problem) -> list[str]:
    """The same for each output; none if the values have no outputs axis."""
    return distinct(problem.outputs or (), "y")


def output_suffixes(problem: Problem) -> list[str]:
    """What ends the name of a column that each output has: "_name", or "" for a lone value."""
    return [f"_{name}" for name in output_names(problem)] or [""]


def distinct(given: tuple[str, ...], stem: str) -> list[str]:
    """Printable names, of which an empty one gets `stem` and a repeated one its place."""
    names = [printable(name) or f"{stem}{place}" for place, name in enumerate(given)]
    while len(counts := Counter(names)) < len(names):
        names = [f"{n}_{place}" if counts[n] > 1 else n for place, n in enumerate(names)]
    return names


def axis_units(problem: Problem) -> list[str]:
    """The printable unit of each axis, or "" where it is unknown."""
    return [printable(unit) for unit in problem.units or ("",) * problem.dim]


def inverse(unit: str) -> str:
    """The unit of frequency along an axis that is measured in `unit`."""
    if not unit:
        return ""
    return f"1/{unit}" if unit.isidentifier() else f"1/({unit})"


def extents(problem: Problem) -> np.ndarray:
    """(dim,) physical lengths, NaN where unknown: a frequency of 1 has this period."""
    spacing = problem.spacing or (None,) * problem.dim
    return problem.lengths * np.array([step or np.nan for step in spacing], dtype=np.float64)


def physical_frequencies(problem: Problem, frequencies: np.ndarray) -> np.ndarray | None:
    """(modes, dim) cycles per unit, NaN on axes of unknown spacing; None if all are unknown."""
    lengths = extents(problem)
    # Adding zero turns the -0.0 of a descending axis into 0.0.
    return None if np.isnan(lengths).all() else frequencies / lengths + 0.0
