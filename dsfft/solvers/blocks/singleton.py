"""The quick way to the frequency of a peak that holds a single tone."""

import math
from typing import NamedTuple

import numpy as np

from dsfft.sampling.peaks import centroids, cross
from dsfft.solvers.blocks.evidence import BinTable

# A magnitude is steady if its variance is under this many times that of noise, or 5% of itself.
_STEADY, _RIPPLE = 4.0, 0.05
# No phase is trusted to better than this, in turns: Newton's method does the residual.
_FINEST = 1e-4
# Counts of turns that are kept open at once, and the χ² past the best at which one is dropped.
_BEAM = 2**16
_HOPELESS = 25.0
# The best count must lead by this χ², which is odds of 20. A later box shows up a wrong one.
_LEAD = 6.0


class Singletons(NamedTuple):
    """By peak: its (peaks, dim) frequency and the error of that, and how far it has been solved.

    A `steady` peak has the same magnitude in all boxes. If it is not `solved`, it needs more boxes.
    """

    frequencies: np.ndarray
    errors: np.ndarray
    steady: np.ndarray
    solved: np.ndarray


def solve_singletons(evidence: BinTable, residual: np.ndarray, peaks: np.ndarray) -> Singletons:
    """Try each peak of `residual`, at these positions in the evidence, as one tone."""
    window, origins = evidence.window, evidence.origins
    centres, spreads, amplitudes, variances = _coarse_fit(evidence, residual, peaks)
    seen = np.isfinite(variances)
    counts = np.maximum(seen.sum(axis=0), 1)
    errors = np.where(window.sides > 1, spreads / np.sqrt(counts)[:, None], 0.4 * spreads)
    magnitudes = np.abs(amplitudes)
    means = (magnitudes / variances).sum(axis=0) / np.maximum((1 / variances).sum(axis=0), 1e-300)
    deviations = seen * (magnitudes - means) ** 2
    allowed = _STEADY * variances / 2 + (_RIPPLE * means) ** 2
    # One box cannot show that a tone is steady.
    steady = (counts > 1) & (means > 0) & ((deviations / allowed).sum(axis=0) < counts - 1)
    # Whatever disturbs the magnitudes disturbs the phases as much.
    scatter = deviations.sum(axis=0) / np.maximum(counts - 1, 1)
    turns = np.angle(amplitudes * window.phases(centres, origins).conj()) / (2 * np.pi)
    solved = np.zeros(len(peaks), bool)
    for peak in np.flatnonzero(steady):
        boxes = seen[:, peak]
        radians = np.sqrt(variances[boxes, peak] / 2 + scatter[peak]) / means[peak]
        noise = np.maximum(radians / (2 * np.pi), _FINEST)
        shift = count_turns(origins[boxes], window.lengths, turns[boxes, peak], noise, errors[peak])
        if shift is not None:
            centres[peak] += shift
            solved[peak] = True
    return Singletons(centres, errors, steady, solved)


def count_turns(
    origins: np.ndarray,
    lengths: np.ndarray,
    turns: np.ndarray,
    noise: np.ndarray,
    prior: np.ndarray,
) -> np.ndarray | None:
    """The (dim,) frequency, 0 ± `prior`, that has these phases at (boxes, dim) origins.

    Phases are in turns, ± `noise`, and lack their whole part. A Kalman filter takes the box whose
    phase it can predict best, and branches over the whole turns that are possible there. Returns
    None unless one frequency fits, and fits clearly better than any other.
    """
    gaps = np.abs((origins[:, None] - origins) * (prior / lengths)).sum(axis=2)
    first = int(np.sort(gaps, axis=1)[:, :3].sum(axis=1).argmin())
    rows = np.column_stack([np.ones(len(turns)), (origins - origins[first]) / lengths])
    states = np.r_[turns[first], np.zeros(len(prior))][None]
    # Potter's square root of the covariance, whose entries span 30 decades. All branches share it.
    root = np.diag(np.r_[noise[first], prior])
    costs = np.zeros(1)
    waiting = np.arange(len(turns)) != first
    while waiting.any():
        slopes = rows @ root
        spans = np.where(waiting, (slopes**2).sum(axis=1) + noise**2, np.inf)
        box = int(spans.argmin())
        waiting[box], span = False, float(spans[box])
        reach = int(math.sqrt(_HOPELESS * span) + 0.5)
        if len(costs) * (2 * reach + 1) > 4 * _BEAM:
            return None
        misses = turns[box] - states @ rows[box]
        misses = (misses - np.rint(misses))[:, None] + np.arange(-reach, reach + 1)
        totals = costs[:, None] + misses**2 / span
        parents, wraps = np.nonzero(totals < totals.min() + _HOPELESS)
        if len(parents) > _BEAM:
            return None
        gain = root @ slopes[box] / span
        states = states[parents] + misses[parents, wraps, None] * gain
        costs = totals[parents, wraps]
        root = root - np.outer(gain, slopes[box]) / (1 + noise[box] / math.sqrt(span))
    best = int(costs.argmin())
    apart = states[:, 1:] - states[best, 1:]
    rivals = (np.abs(apart - lengths * np.rint(apart / lengths)) > 0.25).any(axis=1)
    fits = costs[best] < _HOPELESS + 2 * len(turns)
    clear = costs[rivals].min(initial=math.inf) > costs[best] + _LEAD
    return states[best, 1:] if fits and clear else None


def _coarse_fit(
    evidence: BinTable, residual: np.ndarray, peaks: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Fit a tone to each peak, with an amplitude of its own in each box.

    That needs no fine frequency. Returns the (peaks, dim) centres and spreads, and the
    (boxes, peaks) amplitudes and their variances.
    """
    window, tops = evidence.window, evidence.bins[peaks]
    bins = cross(window, tops)
    columns, places = evidence.find(bins), window.places(bins)
    seen, values = evidence.seen[:, columns] & (columns >= 0), residual[:, columns]
    noise = np.maximum(evidence.noise[:, None], evidence.floors[peaks])
    powers = (np.abs(values[:, :, 0, 1]) ** 2).max(axis=0)
    weighted = values / np.sqrt(noise + 1e-3 * powers)[:, :, None, None]
    centres, spreads = centroids(window, tops, np.moveaxis(weighted, 0, 1), np.moveaxis(seen, 0, 1))
    own = np.ones(bins.shape, np.complex128)
    for axis in range(len(window.shape)):
        own *= window.response(centres[:, axis, None, None], places[..., axis], axis)
    # Each axis of the cross has the middle bin, and a short axis has others twice too.
    flat = bins.reshape(len(peaks), -1)
    shares = seen / (flat[:, :, None] == flat[:, None]).sum(axis=2).reshape(bins.shape)
    norms = (shares * np.abs(own) ** 2).sum(axis=(2, 3)) * seen[:, :, 0, 1]
    norms[norms < 0.01] = np.inf
    amplitudes = (shares * own.conj() * values).sum(axis=(2, 3)) / norms
    return centres, spreads, amplitudes, np.where(np.isinf(norms), np.inf, noise / norms)
