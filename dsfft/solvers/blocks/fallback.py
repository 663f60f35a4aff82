"""The best fit of a search that did not settle: tones that predict, and a smooth trend."""

from collections.abc import Callable

import numpy as np

from dsfft.numerics.least_squares import inverse_gram
from dsfft.sampling.window import Window
from dsfft.solvers.blocks.groups import merged
from dsfft.solvers.blocks.validation import Inspection, Tones, evaluate

# The most modes of a trend, and the most boxes that it is fitted to: 30 MB of waves.
_TREND_MODES, _TREND_BOXES = 256, 256
_FOLDS = 4
# Of this many cells along an axis, the entries must fill so many for each cycle of a trend.
_CELLS, _PLACES_PER_CYCLE = 64, 6


def best_checked(window: Window, boxes: Inspection, fits: list[Tones]) -> Tones:
    """The one of some fits, all made before the last round, that predicts its boxes best."""
    last = boxes.last()
    last = last.take(np.arange(len(last.error))[:: 1 + len(last.error) // _TREND_BOXES])
    errors = []
    for tones in fits:
        residual = last.values - evaluate(window, tones, last.points)
        # The trend has a constant, which a single box could not tell from a wrong fit.
        mean = residual[last.kept].mean() if len(residual) > 1 else 0.0
        errors.append(last.mean(last.powers(residual - mean)))
    return fits[int(np.argmin(errors))]


def with_trend(window: Window, boxes: Inspection, tones: Tones) -> tuple[Tones, float]:
    """The tones plus the slowest modes of their error, and the power of the error that is left.

    The trend grows from the constant through hyperbolic crosses, whose first modes involve one
    axis. It stops where its error is least on boxes that it was not fitted to.
    """
    boxes = boxes.take(np.arange(len(boxes.error))[:: 1 + len(boxes.error) // _TREND_BOXES])
    residual = (boxes.values - evaluate(window, tones, boxes.points))[boxes.kept]
    points = boxes.points[boxes.kept]
    places = [len(np.unique(cells)) for cells in (points / window.lengths * _CELLS).astype(int).T]
    count = min(_TREND_MODES, 2 * len(boxes.error) - 1)
    frequencies, orders = _slowest(np.array(places) // _PLACES_PER_CYCLE, count)
    waves = window.phases(frequencies, points)

    def fitter(rows: np.ndarray) -> Callable[[int], np.ndarray]:
        adjoint = waves[rows].conj().T
        gram, sums = adjoint @ waves[rows], adjoint @ residual[rows]
        return lambda size: inverse_gram(gram[:size, :size]) @ sums[:size]

    # Boxes may all give their entries at the same places, so a fold has its own places too.
    box, place = np.remainder(np.nonzero(boxes.kept), _FOLDS)
    folds = [
        (fitter(((box != fold) | ~box.any()) & (place != fold)), (box == fold) & (place == fold))
        for fold in range(_FOLDS)
    ]

    def error(size: int) -> float:
        errors = [residual[held] - waves[held, :size] @ fit(size) for fit, held in folds]
        return float(np.mean(np.abs(np.concatenate(errors)) ** 2))

    least, size = min((error(size), size) for size in np.cumsum(np.unique_counts(orders).counts))
    # Of real data, `merged` makes one tone of each mode and its conjugate.
    frequencies = np.vstack([tones[0], frequencies[:size]])
    amplitudes = np.r_[tones[1], fitter(np.ones(len(points), bool))(size) / (1 + window.real)]
    kept, amplitudes = merged(window, frequencies, amplitudes)
    return (frequencies[kept], amplitudes[kept]), least


def _slowest(reaches: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `count` frequencies by rising Π(1 + |w|), and that product. No tie is split."""
    frequencies, orders = np.zeros((1, 0)), np.ones(1)
    for reach in reaches.tolist():
        steps = np.tile(np.arange(-reach, reach + 1), len(orders))
        parents = np.repeat(np.arange(len(orders)), 2 * reach + 1)
        orders = orders[parents] * (1 + np.abs(steps))
        ranked = np.argsort(orders, kind="stable")
        if len(ranked) > count:
            ranked = ranked[orders[ranked] < orders[ranked[count]]]
        frequencies, orders = np.c_[frequencies[parents], steps][ranked], orders[ranked]
    return frequencies, orders
