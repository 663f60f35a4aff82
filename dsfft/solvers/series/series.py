"""One object's rows as the fit sees them: a cell for each measured value, in units of order 1."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dsfft.core.errors import SignalError
from dsfft.numerics.rounding import EPSILON
from dsfft.signals.tables.rows import Rows
from dsfft.solvers.series.cadence import Cadence

#: Each band adds two unknowns for each column of y.
MAX_BANDS = 100
#: A line has three unknowns and the level one, and as many again must be left to measure noise.
FEWEST_TIMES = 8
#: A band of fewer rows cannot give its own scale.
FEWEST_IN_BAND = 5
#: This many cells give a Gram matrix, or a level of noise, to about 1%.
SAMPLE_CELLS = 2**14
#: The standard deviation of Gaussian noise, over its median absolute deviation.
MAD = 1.4826
# Cells within this share of the fastest cycle see any line at one phase.
_VISIT = 0.05
# A placeholder is this many standard deviations from its band's median, and recurs this often.
_FAR, _REPEATS = 10, 3


def indicators(labels: np.ndarray, count: int) -> np.ndarray:
    return (labels == np.arange(count)[:, None]).astype(np.float64)


class UnfitError(SignalError):
    """The rows of a series allow no fit. The text has no numbers, so that objects can share it."""


class Cells(NamedTuple):
    """
    Attributes:
        times: (n,) from −1/2 to 1/2.
        outputs: (n,) the column of y.
        groups: (n,) the output times the number of bands, plus the band.
    """

    times: np.ndarray
    outputs: np.ndarray
    groups: np.ndarray

    def take(self, index: np.ndarray | slice) -> "Cells":
        return Cells(self.times[index], self.outputs[index], self.groups[index])


class Sample(NamedTuple):
    """Cells that stand for all: every one of a short series, and random ones of a long one.

    Attributes:
        boost: the root of how many cells each stands for.
        members, columns: (groups, n) and (outputs, n), 1 where a cell belongs and 0 elsewhere.
        angles: 2π times the times.
    """

    index: Any
    boost: np.ndarray | float
    cells: Cells
    members: np.ndarray
    columns: np.ndarray
    angles: np.ndarray


class Series:
    """
    Attributes:
        values: (n,) less their group's `medians`, and over its `spreads`.
        stated: (n,) the variances that the table states, in the same units, or None.
        usual, best: (groups,) their medians, and their lowest deciles.
        counts: (groups,) the cells of each group.
        references: (outputs,) the group whose scale the coefficients have.
        scalable: (groups,) the other groups that can give their own scale.
        coarse: whether most values of a group are equal, so that the others are no outliers.
    """

    def __init__(self, rows: Rows, wanted: tuple[float, float] | None) -> None:
        self.rows, self.cadence = rows, self.check(rows, wanted)
        self.outputs = rows.values.shape[1]
        self.bands = 1 if rows.bands is None else len(rows.bands.names)
        outputs, places = np.nonzero(~np.isnan(rows.values.T))
        self._places, self._wanted = places, wanted
        groups = outputs * self.bands + (0 if rows.bands is None else rows.bands.codes[places])
        times = (rows.times[places] - self.cadence.centre) / self.cadence.span
        self.cells, self.size = Cells(times, outputs, groups), len(times)
        self.counts = np.bincount(groups, minlength=self.outputs * self.bands)
        self.levels = int(np.count_nonzero(self.counts))
        if self.size - self.levels < FEWEST_TIMES - 1:
            raise UnfitError("The bands have too few values each, beside their own levels.")
        self._standardise(rows.values[places, outputs])
        self.stated = None
        if rows.errors is not None:
            errors = rows.errors[places, outputs % rows.errors.shape[1]] / self.spreads[groups]
            if (exact := errors == 0).any():
                errors[exact] = np.median(errors[~exact])
            self.stated = np.clip(errors, 1e-15, 1e15) ** 2
            some = self.stated[self.sample.index], self.sample.cells.groups
            self.usual, self.best = self.medians_of(*some), self.medians_of(*some, part=10)
        counts = self.counts.reshape(self.outputs, -1)
        full = 2 * counts * self.varies.reshape(counts.shape) >= counts.max(axis=1, keepdims=True)
        self.references = full.argmax(axis=1) + self.bands * np.arange(self.outputs)
        self.scalable = self.varies & (self.counts >= FEWEST_IN_BAND)
        self.scalable[self.references] = False

    def placeholders(self) -> np.ndarray:
        """The cells of values, such as −999, that stand for gaps: far off, and equal."""
        far = np.flatnonzero(np.abs(self.values) > _FAR)
        if len(far) < _REPEATS or self.coarse:
            return far[:0]
        values = self.rows.values[self._places[far], self.cells.outputs[far]]
        _, kinds, counts = np.unique(values, return_inverse=True, return_counts=True)
        return far[counts[kinds] >= max(_REPEATS, len(far) / 5)]

    def without(self, cells: np.ndarray) -> "Series":
        values = self.rows.values.copy()
        values[self._places[cells], self.cells.outputs[cells]] = np.nan
        return Series(self.rows._replace(values=values).tidy()[0], self._wanted)

    @staticmethod
    def check(rows: Rows, wanted: tuple[float, float] | None) -> Cadence:
        """Refuse rows, or a range, that are beyond the limits."""
        if np.count_nonzero(np.diff(rows.times)) + 1 < FEWEST_TIMES:
            raise UnfitError(f"There are values at fewer than {FEWEST_TIMES} different times.")
        if rows.bands is not None and len(rows.bands.names) > MAX_BANDS:
            raise UnfitError(
                f"There are over {MAX_BANDS} bands. If that column names objects, give it as by."
            )
        return Cadence.of(rows.times, wanted)

    @cached_property
    def sample(self) -> Sample:
        index: Any = slice(None)
        boost: Any = 1.0
        if self.size > 2 * SAMPLE_CELLS:
            chances = np.minimum(1, SAMPLE_CELLS / self.levels / np.maximum(self.counts, 1))
            chances = chances[self.cells.groups]
            index = np.flatnonzero(np.random.default_rng(0).random(self.size) < chances)
            boost = chances[index] ** -0.5
        cells = self.cells.take(index)
        members = indicators(cells.groups, len(self.counts))
        columns = indicators(cells.outputs, self.outputs)
        return Sample(index, boost, cells, members, columns, 2 * np.pi * cells.times)

    @cached_property
    def rounding(self) -> float:
        """The error that rounding gives a cell: that of its value, and of a fast line's phase."""
        cadence, size = self.cadence, 1 + float(np.abs(self.medians / self.spreads).max())
        turns = min(cadence.high, 2.5 * self.size) * (0.5 + abs(cadence.centre) / cadence.span)
        return self.rows.epsilon * size + EPSILON * (16 + 2 * np.pi * turns)

    def means(self, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(groups,) the weighted mean of each group's cells, or 0."""
        return self.sums(weights * cells) / (self.sums(weights) + 1e-300)

    def sums(self, cells: np.ndarray) -> np.ndarray:
        """(groups,) the sum of each group's cells."""
        if len(self.counts) == 1:
            return cells.sum(keepdims=True)
        return np.bincount(self.cells.groups, cells, len(self.counts))

    @cached_property
    def visits(self) -> np.ndarray:
        """(n,) a number for each run of one output's cells that no searched line can tell apart."""
        times, reach = self.cells.times, _VISIT / self.cadence.high
        steps = np.diff(times)
        begins = np.append(True, (steps > reach) | (np.diff(self.cells.outputs) > 0))
        if begins.all():
            return np.arange(self.size)
        slots = np.floor((times - times[begins][begins.cumsum() - 1]) / reach)
        begins[1:] |= slots[1:] != slots[:-1]
        return begins.cumsum() - 1

    def medians_of(self, cells: np.ndarray, groups: np.ndarray, part: int = 2) -> np.ndarray:
        """(groups,) the median of each group's cells, or the end of their lowest `part`; or 0."""
        if len(self.counts) == 1:
            return np.partition(cells, len(cells) // part)[[len(cells) // part]]
        counts = np.bincount(groups, minlength=len(self.counts))
        middles = np.minimum(counts.cumsum() - counts + counts // part, len(cells) - 1)
        return np.where(counts > 0, cells[np.lexsort((cells, groups))[middles]], 0.0)

    def _standardise(self, values: np.ndarray) -> None:
        groups, some = self.cells.groups, self.sample.index
        self.medians = self.medians_of(values[some], groups[some])
        values = values - self.medians[groups]
        spreads = MAD * self.medians_of(np.abs(values[some]), groups[some])
        means = self.sums(np.abs(values)) / np.maximum(self.counts, 1)
        self.varies, few = means > 0, self.counts < FEWEST_IN_BAND
        if not self.varies.any():
            raise UnfitError("The values are constant.")
        self.coarse = bool((self.varies & ~few & (spreads == 0)).any())
        spreads = np.where(spreads > 0, spreads, means).reshape(self.outputs, -1)
        usable = (self.varies & ~few).reshape(spreads.shape)
        for own, known in zip(spreads, usable, strict=True):
            if not known.all():
                own[~known] = np.median(own[known]) if known.any() else own.max() or 1.0
        self.spreads = spreads.ravel()
        self.values = values / self.spreads[groups]
