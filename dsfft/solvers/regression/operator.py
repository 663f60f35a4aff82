"""Products of one-axis factors at scattered points, as an operator for the pursuit."""

import math

import numpy as np

from dsfft.numerics.least_squares import Fit, energy
from dsfft.solvers.regression.factors import Factors, products
from dsfft.solvers.regression.prior import Prior

#: The share of a fit's terms that may be false. A term that is as likely true as not improves it.
FALSE_SHARE = 0.3
# And their most for each spare sample. More would shrink the residual enough to let in ever more.
_FALSE_SPARE = 0.01
# The samples' worth of the residual that a false term takes, beyond its own (measured).
_FALSE_GAIN = 15.0
# Products of a stem and a factor that are scored for each doubling of the stems, if real.
_SCORED = 2**16
# Directions in the space of outputs along which the residual is scored.
_DIRECTIONS = 3
# The prior's count for one stem understates that of a term with several, so this many times as
# many terms as are wanted get the whole prior.
_SHORTLIST = 4


class ProductOperator:
    """The (samples, terms) matrix of some terms. It keeps the latest columns and their Gram matrix.

    `floor` is the variance of each output's rounding, below which its residual suggests nothing.
    `weights` multiply the rows. The terms of a stage are judged by the prior and the noise from
    before it: terms that were chosen to fit the residual would otherwise vouch for each other.
    """

    def __init__(
        self, factors: Factors, points: np.ndarray, floor: np.ndarray, weights: np.ndarray
    ) -> None:
        self.factors, self._floor, self._weights = factors, floor, weights
        self._values = factors.at(points)
        self._single = self._values.astype(np.float32 if factors.real else np.complex64)
        kind = float if factors.paired else self._values.dtype
        self._columns, self._gram = np.zeros((0, len(points)), kind), np.zeros((0, 0), kind)
        self._slots: dict[int, int] = {}
        self._top = 0
        self._before: Fit | None = None

    def forward(self, terms: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        slots = self._hold(terms)
        spread = np.zeros((self._top, coefficients.shape[1]), coefficients.dtype)
        spread[slots] = coefficients
        return (spread.T @ self._columns[: self._top]).T

    def adjoint(self, terms: np.ndarray, residual: np.ndarray) -> np.ndarray:
        slots = self._hold(terms)
        return (self._columns[: self._top] @ residual.conj())[slots].conj()

    def gram(self, terms: np.ndarray) -> np.ndarray:
        slots = self._hold(terms)
        return self._gram.take(slots, axis=0).take(slots, axis=1)

    def trials(self, terms: np.ndarray) -> np.ndarray:
        if self._before is None:
            self._prior = Prior(self.factors, terms)
        size = max(1, len(terms if self._before is None else self._before.terms))
        return self._prior.trials(terms) * FALSE_SHARE * size / self._false_terms(size)

    def stalled(self, fit: Fit) -> bool:
        """Whether the last stage gained no more than its false terms would."""
        if self._before is None:
            return False
        before, after = (np.maximum(mean_square(f), self._floor) for f in (self._before, fit))
        size = len(self._before.terms)
        chance = _FALSE_GAIN * self._false_terms(size) / max(1, len(fit.residual) - size)
        return bool(np.log(before / after).max() < chance)

    def noise(self, fit: Fit) -> tuple[np.ndarray, float]:
        """The variance that a term must stand out from, and its degrees of freedom."""
        return mean_square(self._before or fit), max(1, len(fit.residual) - len(fit.terms))

    def propose(self, fit: Fit, count: int) -> np.ndarray:
        """The terms with the best posterior odds, among the products of stems and factors.

        With S the stems, r the residual and E the factors, all correlations are (S·r)·Eᵀ. The
        less likely a stem, the fewer of the factors it is tried with, which bounds the work.
        """
        factors, prior = self.factors, Prior(self.factors, fit.terms)
        stems, counts = prior.stems()
        self._before, self._prior = fit, prior
        ranked = np.argsort(-prior.factor_chances, kind="stable")
        directions, most = self._directions(fit), _SHORTLIST * count
        found = [(fit.terms[:0], np.zeros(0))]
        single, start, scored = self._single[ranked], 0, _SCORED // (1 if factors.real else 3)
        while start < len(stems):
            block = slice(start, start := max(16, 2 * start))
            tried = ranked[: max(1, scored // (block.stop - block.start))]
            scores = self._scores(stems[block], single[: len(tried)], directions)
            taken = (factors.axis[stems[block], None] == factors.axis[tried]).any(axis=1)
            odds = scores + 2 * np.log(counts[block, None] * prior.factor_chances[tried])
            odds[:, taken & (tried > 0)] = -np.inf
            best = np.argpartition(-odds, min(most, odds.size - 1), axis=None)[:most]
            part, row, column = np.unravel_index(best[np.isfinite(odds.flat[best])], odds.shape)
            terms = stems[block][row]
            terms[:, -1] = tried[column]
            terms = factors.leaders(-np.sort(-terms, axis=1))
            terms[part > 0] = factors.conjugate[terms[part > 0]]
            found.append((terms, scores[part, row, column]))
        terms, scores = map(np.concatenate, zip(*found, strict=True))
        keys, first = np.unique(factors.keys(terms), return_index=True)
        new = first[~np.isin(keys, factors.keys(fit.terms))]
        odds = scores[new] - 2 * np.log(prior.trials(terms[new]))
        return terms[new[np.argsort(-odds, kind="stable")[:count]]]

    def _false_terms(self, size: int) -> float:
        """The number that a stage may add to a fit of this size."""
        return min(FALSE_SHARE * size, _FALSE_SPARE * max(1, len(self._weights) - size))

    def _directions(self, fit: Fit) -> np.ndarray:
        """The residual's main components, (directions, n), in units of its own RMS."""
        # A column keeps this share of its energy once the fit's terms are projected out of it.
        kept = max(1, len(fit.residual) - len(fit.terms)) / len(fit.residual)
        residual = fit.residual / (kept * np.sqrt(np.maximum(mean_square(fit), self._floor)))
        if residual.shape[1] > 1:
            sizes, axes = np.linalg.eigh(residual.conj().T @ residual)
            residual = (
                residual @ axes[:, -_DIRECTIONS:] * math.sqrt(len(residual) / kept / sizes[-1])
            )
        return residual.T.conj().astype(np.complex64 if np.iscomplexobj(residual) else np.float32)

    def _scores(self, stems: np.ndarray, factors: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """(parts, stems, factors) the residual's energy that each product would take."""
        values = products(self._single, stems) * self._weights.astype(np.float32)
        sums = np.array([(values * residual) @ factors.T for residual in directions])
        parts = math.sqrt(2) * np.array([sums.real, sums.imag]) if self.factors.paired else [sums]
        norms = values.shape[1]
        if self.factors.polynomial:
            # A term that is small at the samples is large elsewhere, so it gets no credit for it.
            norms = np.maximum(values**2 @ factors.T**2, norms)
        return (np.abs(parts) ** 2).sum(axis=1) / norms

    def _hold(self, terms: np.ndarray) -> list[int]:
        """The rows of `_columns` that hold these terms. New ones replace those not asked for."""
        keys = self.factors.keys(terms).tolist()
        new = [row for row, key in enumerate(keys) if key not in self._slots]
        if new:
            self._slots = {key: self._slots[key] for key in keys if key in self._slots}
            self._top = top = max(self._top, len(keys))
            if top > len(self._columns):
                # Pages of zeros cost nothing until they are written.
                held, size = self._columns, 2 * top
                self._gram = np.pad(self._gram, (0, size - len(held)))
                self._columns = np.zeros((size, held.shape[1]), held.dtype)
                self._columns[: len(held)] = held
            free = np.setdiff1d(np.arange(top), list(self._slots.values()))[: len(new)]
            added = columns(self.factors, self._values, terms[new])
            added *= self._weights
            self._columns[free] = added
            # A product with its own transpose takes half the time.
            block = added.conj() @ (added if len(new) == top else self._columns[:top]).T
            self._gram[free, :top], self._gram[:top, free] = block, block.conj().T
            self._slots.update(zip([keys[row] for row in new], free.tolist(), strict=True))
        return [self._slots[key] for key in keys]


def mean_square(fit: Fit) -> np.ndarray:
    """The (outputs,) residual energy per spare sample."""
    return energy(fit.residual) / max(1, len(fit.residual) - len(fit.terms))


def columns(factors: Factors, values: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The (terms, n) values of terms, from the (factors, n) values of their factors."""
    if not factors.paired:
        return products(values, terms)
    result = np.empty((len(terms), values.shape[1]))
    for row, part in enumerate(factors.parts(terms).tolist()):  # each stays in the cache
        wave = products(values, terms[row : row + 1])[0]
        np.multiply(wave.imag if part < 0 else wave.real, math.sqrt(1 + abs(part)), result[row])
    return result
