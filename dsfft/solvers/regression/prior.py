"""Which terms to expect, given those in the fit.

Real models are hierarchical: nearly every term is a *stem*, which is a term of the fit or one with
an axis left out, times one more factor. The prior draws a term of each order as such a product.
A stem is as likely as it is common in the fit, and so is a factor, or one next to it on its axis.
Each order expects as many terms as the fit has, and one more. So a term's `trials`, the inverse of
its expected count, make the pursuit's threshold bound the share of false terms, as that of
Benjamini and Hochberg (1995) does, with weights that are learnt.
"""

import numpy as np

from dsfft.solvers.regression.factors import Factors

# What a factor in the fit adds to the weights of itself, and of the next two either way.
_SPREAD = {0: 1.0, 1: 0.4, 2: 0.2}
# What it adds to those of its axis, in all.
_AXIS = 0.2
# The weight of all factors together before any is seen, and of all stems of one order.
_UNSEEN = 2.0
# What a term adds to the expected count of each of its stems.
_IMPLIED = 0.2
# The factors whose pairs are all stems.
_PAIRED = 16


class Prior:
    """The prior that a set of terms suggests.

    Attributes:
        factor_chances: (factors,) the chance of each.
    """

    def __init__(self, factors: Factors, terms: np.ndarray) -> None:
        self.factors = factors
        terms = factors.leaders(terms)
        self._keys, first = np.unique(factors.keys(terms), return_index=True)
        terms = terms[first]
        orders = np.count_nonzero(terms, axis=1)
        self._expected = np.bincount(orders, minlength=factors.width + 2) + 1.0
        self._base = 1.0 / np.maximum(np.abs(factors.index), 1) ** 2
        self._base[0] = 0.0
        self._base /= np.append(1, np.bincount(factors.axis[1:], self._base[1:]))[factors.axis + 1]
        self._weights = self._factor_weights(terms[terms > 0])
        self.factor_chances = self._weights / (self._weights.sum() or 1.0)
        self.factor_chances[0] = 1.0  # a stem is a candidate itself

        stems = np.concatenate([terms, self._faces(terms)[0], np.zeros((1, factors.width), int)])
        self._stem_keys, first, self._uses = np.unique(
            factors.keys(stems), return_index=True, return_counts=True
        )
        self._stems = stems[first]
        self._stem_orders = np.count_nonzero(self._stems, axis=1)
        self._totals = np.bincount(self._stem_orders, self._uses, factors.width + 1) + _UNSEEN

    def stems(self) -> tuple[np.ndarray, np.ndarray]:
        """Stems, and the expected count of terms on each, largest first.

        The lowest factors are stems too, since two axes may interact with no main effect. So are
        pairs of the likeliest factors, since an odd function has terms of order 3 and none of 2.
        """
        factors = self.factors
        lone = np.zeros((len(factors), factors.width), int)
        lone[:, 0] = np.arange(len(factors))
        lone = lone[(np.abs(factors.index) == 1) & (factors.leaders(lone) == lone)[:, 0]]
        stems = np.concatenate([self._stems, lone, self._pairs()])
        stems = stems[np.sort(np.unique(factors.keys(stems), return_index=True)[1])]
        stems = stems[stems[:, -1] == 0]
        orders = np.count_nonzero(stems, axis=1)
        counts = self._stem_chances(stems, 0) * self._expected[orders + 1]
        ranked = np.argsort(-counts, kind="stable")
        return stems[ranked], counts[ranked]

    def trials(self, terms: np.ndarray) -> np.ndarray:
        """The inverse of each term's expected count. A term of the fit is no evidence of itself."""
        terms = self.factors.leaders(terms)
        own = np.isin(self.factors.keys(terms), self._keys)
        stems, rows, removed = self._faces(terms)
        weights = self._weights[removed] - own[rows] * _SPREAD[0] / (1 + self.factors.paired)
        chances = self._stem_chances(stems, own[rows]) * weights / self._weights.sum()
        orders = np.count_nonzero(terms, axis=1)
        counts = np.bincount(rows, chances, len(terms)) * (self._expected[orders] - own)
        counts += _IMPLIED * self._stem_uses(terms, own)
        return 1 / np.where(orders > 0, counts, np.inf).clip(1e-30, 1e30)

    def _pairs(self) -> np.ndarray:
        factors = self.factors
        likeliest = 1 + np.argsort(-self._weights[1:], kind="stable")[:_PAIRED]
        pairs = np.sort(likeliest)[np.column_stack(np.tril_indices(len(likeliest), -1))]
        pairs = pairs[np.ptp(factors.axis[pairs], axis=1) > 0]
        padded = np.pad(pairs, [(0, 0), (0, factors.width)])[:, : factors.width]
        return factors.leaders(padded)

    def _stem_chances(self, stems: np.ndarray, own: np.ndarray | int) -> np.ndarray:
        weights = self._stem_uses(stems, own) + _UNSEEN * self.factor_chances[stems].prod(axis=1)
        return weights / self._totals[np.count_nonzero(stems, axis=1)]

    def _stem_uses(self, stems: np.ndarray, own: np.ndarray | int) -> np.ndarray:
        keys = self.factors.keys(stems)
        at = np.searchsorted(self._stem_keys, keys) % len(self._stem_keys)
        return np.where(self._stem_keys[at] == keys, self._uses[at] - own, 0)

    def _faces(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each term with each of its factors left out, the term's row, and that factor."""
        rows, places = np.nonzero(terms)
        faces = terms[rows]
        faces[np.arange(len(rows)), places] = 0
        return self.factors.leaders(-np.sort(-faces, axis=1)), rows, terms[rows, places]

    def _factor_weights(self, used: np.ndarray) -> np.ndarray:
        factors = self.factors
        counts = np.bincount(used, minlength=len(factors)).astype(float)
        counts = (counts + counts[factors.conjugate]) / 2
        uses = np.bincount(factors.axis[used], minlength=factors.problem.dim)
        # The axes not yet seen are together as likely as those seen rarely (Good, 1953).
        unseen = _UNSEEN + np.count_nonzero((uses > 0) & (uses <= 2))
        by_axis = np.where(uses > 0, _AXIS * uses, unseen / max(1, int(np.sum(uses == 0))))
        by_axis += (_UNSEEN + _AXIS * len(used)) / len(uses)
        weights = counts * _SPREAD[0] + self._base * by_axis[factors.axis]
        for step in (1, 2):
            near = _SPREAD[step] * (factors.axis[step:] == factors.axis[:-step])
            weights[step:] += near * counts[:-step]
            weights[:-step] += near * counts[step:]
        return weights
