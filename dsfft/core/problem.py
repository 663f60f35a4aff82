"""The domain of a signal: all that is needed to interpret its spectrum."""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from numbers import Integral
from typing import Any, Literal

import numpy as np

from dsfft.core.errors import ArgumentError, ArgumentTypeError

MAX_DIM = 100_000
# A float64 point gives the phase of frequency w to about w·2^-53 turns: 1e-4 at this limit.
MAX_BANDWIDTH = 2**40
# Exact phases on a grid need index × 2^11 to fit in 63 bits.
MAX_LENGTH = 2**50
# A function's origins and shifts are multiples of 1/UNIT, so adding them to a point is exact.
UNIT = 2**52


@dataclass(frozen=True)
class Problem:
    """Each tuple has one entry per axis.

    `shape` is the bandwidth (N) of a function, or the length of a grid or array. `period` belongs
    to functions. `names`, `spacing` and `units` come from labelled arrays; a spacing of None and a
    unit of "" mean unknown.

    A "model" is expanded in polynomials that are orthonormal under its `inputs`, and its `shape`
    bounds their number on each axis. A "series" has one axis of uneven times, `shape` counts its
    rows, and its frequencies are in cycles per unit of time.

    Attributes:
        variable: the name of the array or column that was read from a file.
        outputs: a name for each output, or None if values have no outputs axis.
        inputs: each input's distribution as JSON text; see `bases.marginals`.
        axes: the axes that were transformed, or None for all.
    """

    kind: Literal["function", "grid", "array", "model", "series"]
    shape: tuple[int, ...]
    period: tuple[float, ...] | None = None
    names: tuple[str, ...] | None = None
    spacing: tuple[float | None, ...] | None = None
    units: tuple[str, ...] | None = None
    variable: str | None = None
    outputs: tuple[str, ...] | None = None
    inputs: tuple[str, ...] | None = None
    axes: tuple[int, ...] | None = None

    @property
    def dim(self) -> int:
        return len(self.shape)

    @property
    def continuous(self) -> bool:
        return self.kind == "function"

    @cached_property
    def size(self) -> int:
        """The number of frequencies in the band, which is also the number of grid points."""
        return prod(self.shape)

    @cached_property
    def band(self) -> int:
        """The largest entry of `shape`."""
        return max(self.shape)

    @cached_property
    def lengths(self) -> np.ndarray:
        """`shape` as a (dim,) int64 array."""
        return np.array(self.shape, dtype=np.int64)

    def find_axes(self, axes: Any) -> tuple[int, ...] | None:
        """The numbers of an axis or several, given by number or name; None for all, in order."""
        several = isinstance(axes, list | tuple | range) or np.ndim(axes) == 1
        found = tuple(map(self._find_axis, axes if several else [axes]))
        if not found:
            raise ArgumentError("axes is empty. Name an axis, or leave it out to transform all.")
        if len(set(found)) < len(found):
            raise ArgumentError(f"axes names an axis twice: {axes!r}.")
        return None if found == tuple(range(self.dim)) else found

    def _find_axis(self, axis: Any) -> int:
        names = self.names or ()
        if isinstance(axis, str):
            matches = [place for place, name in enumerate(names) if name == axis] or [
                place for place, name in enumerate(names) if name.casefold() == axis.casefold()
            ]
            if len(matches) == 1:
                return matches[0]
        elif isinstance(axis, bool) or not isinstance(axis, Integral):
            raise ArgumentTypeError(f"axes takes numbers or names of axes, not {axis!r}.")
        elif -self.dim <= int(axis) < self.dim:
            return int(axis) % self.dim
        named = f", or named {', '.join(map(repr, names))}" if any(names) else " and have no names"
        raise ArgumentError(
            f"axes asks for {axis!r}, but the array's axes are numbered 0 to {self.dim - 1}{named}."
        )

    def centre(self, frequencies: np.ndarray) -> np.ndarray:
        """Wrap (modes, dim) frequencies into the band of `numpy.fft.fftfreq`."""
        half = self.lengths // 2
        return (frequencies + half) % self.lengths - half
