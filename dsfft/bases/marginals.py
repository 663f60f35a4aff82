"""The distribution of one input, and the polynomials that are orthonormal under it.

A marginal is kept as JSON text, so that a stored result needs no code of the user's. The text has
one of three forms:

- `{"name", "args", "kwds"}`: a distribution of `scipy.stats`.
- `{"values", "probabilities"}`: a discrete one.
- `{"quantiles"}`: any other, by its quantiles at evenly spaced normal scores from -8 to 8.

Its `"variable"` says what the polynomials are in: the input itself (`"linear"`, the default), its
normal score Φ⁻¹(F(x)) (`"normal"`), or F(x) (`"uniform"`). Polynomials in an input whose tail is
heavier than an exponential's are not complete, or do not exist, and so the score stands in for it.
A lognormal input's score is its logarithm.
"""

import json
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

#: Polynomials of one input. Random points support a degree of about the root of their number.
MOST_POLYNOMIALS = 49
#: Normal scores that reach as far into the tails as a float64 quantile does.
SCORES = np.linspace(-8, 8, 2049)
# Whole numbers around a discrete median that are summed over. More are as good as continuous.
_LEVELS = 2**17
_SMALLEST = 2.0**-53
# The recurrence loses orthogonality as the degree nears a discrete input's number of levels.
_ORTHOGONAL = 1e-8


class Marginal:
    def __init__(self, text: str) -> None:
        self._spec = spec = json.loads(text)
        self.variable: str = spec.get("variable", "linear")
        self._name, self._kwds = spec.get("name"), spec.get("kwds", {})
        # The commonest two need no scipy.stats, which takes 0.1 ms a call and 0.5 s to import.
        self._plain = self._name in ("uniform", "norm") and not spec.get("args")
        self._loc, self._scale = self._kwds.get("loc", 0.0), self._kwds.get("scale", 1.0)

    @cached_property
    def distribution(self) -> Any:
        """An object with the `ppf`, `isf`, `cdf` and `sf` of a frozen `scipy.stats` one."""
        from scipy import stats

        spec = self._spec
        if "values" in spec:
            return stats.rv_discrete(values=(spec["values"], spec["probabilities"]))
        if "quantiles" in spec:
            return _Tabulated(np.array(spec["quantiles"]))
        return getattr(stats, spec["name"])(*spec.get("args", ()), **self._kwds)

    @property
    def discrete(self) -> bool:
        if self._plain or self._name is None:
            return "values" in self._spec
        return hasattr(self.distribution.dist, "pmf")

    @property
    def size(self) -> int:
        """The number of polynomials: one more than the highest degree."""
        return len(self._recurrence[0])

    def at_quantiles(self, quantiles: np.ndarray) -> np.ndarray:
        """The input, in its own units, at quantiles in [0, 1)."""
        if self._plain and self._name == "uniform":
            return self._loc + self._scale * quantiles
        return self.distribution.ppf(np.clip(quantiles, _SMALLEST, 1 - _SMALLEST))

    def quantiles(self, x: np.ndarray) -> np.ndarray:
        """F(x)."""
        if self._plain and self._name == "uniform":
            return np.clip((x - self._loc) / self._scale, 0.0, 1.0)
        return self.distribution.cdf(x)

    def polynomials(self, x: np.ndarray, degree: int) -> np.ndarray:
        """The (degree + 1, n) values of the orthonormal polynomials at n values of the input."""
        if self._plain:
            x = (x - self._loc) / self._scale
        elif self.variable == "uniform":
            x = self.distribution.cdf(x)
        elif self.variable == "normal":
            from scipy.special import ndtri

            below, above = self.distribution.cdf(x), self.distribution.sf(x)
            x = np.sign(above - below) * ndtri(np.maximum(np.minimum(below, above), _SMALLEST))
        return _recur(x, *self._recurrence, degree)

    @cached_property
    def _recurrence(self) -> tuple[np.ndarray, np.ndarray]:
        """a and b of b[k+1]·p[k+1] = (x − a[k])·p[k] − b[k]·p[k−1]."""
        k = np.arange(MOST_POLYNOMIALS, dtype=float)
        family = self._name if self._plain else self.variable
        if family == "uniform":  # Legendre, on [0, 1]
            return np.full(len(k), 0.5), k / (2 * np.sqrt(np.abs(4 * k**2 - 1)))
        if family in ("norm", "normal"):  # Hermite
            return np.zeros(len(k)), np.sqrt(k)
        return _stieltjes(*self._quadrature())

    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights that stand for the distribution."""
        if "values" in self._spec:
            return np.array(self._spec["values"], float), np.array(self._spec["probabilities"])
        if self.discrete and (found := levels(self.distribution)) is not None:
            return found
        # The trapezoidal rule in the normal score converges fast for a smooth quantile function.
        nodes = at_scores(self.distribution, SCORES)
        known = np.isfinite(nodes)
        return nodes[known], np.exp(-(SCORES[known] ** 2) / 2)


@lru_cache(maxsize=4096)
def marginal(text: str) -> Marginal:
    return Marginal(text)


def in_units(inputs: Sequence[str], quantiles: np.ndarray) -> np.ndarray:
    """(n, dim) quantiles as points in the units of `inputs`, which are `Problem.inputs`."""
    axes: dict[str, list[int]] = {}
    for axis, text in enumerate(inputs):
        axes.setdefault(text, []).append(axis)
    points = np.empty(quantiles.shape)
    for text, alike in axes.items():
        points[:, alike] = marginal(text).at_quantiles(quantiles[:, alike])
    return points


def at_scores(distribution: Any, scores: np.ndarray) -> np.ndarray:
    """A distribution's quantiles at rising normal scores, each from its nearer end."""
    from scipy.special import ndtr

    with np.errstate(all="ignore"):
        lower = distribution.ppf(ndtr(scores[scores <= 0]))
        return np.concatenate([lower, distribution.isf(ndtr(-scores[scores > 0]))])


def levels(distribution: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """The values and probabilities of a distribution on whole steps; None if there are too many."""
    values = distribution.median() + np.arange(-_LEVELS // 2, _LEVELS // 2)
    low, high = distribution.support()
    values = values[(values >= low) & (values <= high)]
    chances = distribution.pmf(values)
    likely = chances > _SMALLEST**2
    return (values[likely], chances[likely]) if chances.sum() > 0.999 else None


def _stieltjes(nodes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The recurrence of a discrete measure, by the Stieltjes procedure (Gautschi, 1982).

    It ends where the polynomials that it gives are no longer orthonormal.
    """
    weights = weights / weights.sum()
    size = min(MOST_POLYNOMIALS, len(np.unique(nodes)))
    a, b = np.zeros(size), np.zeros(size)
    rows = np.zeros((size + 1, len(nodes)))  # the last stays zero, as p[-1]
    rows[0] = 1.0
    for k in range(size):
        a[k] = weights @ (nodes * rows[k] ** 2)
        if k + 1 == size:
            break
        following = (nodes - a[k]) * rows[k] - b[k] * rows[k - 1]
        b[k + 1] = np.sqrt(weights @ following**2)
        rows[k + 1] = following / b[k + 1]
        if not np.abs(rows[: k + 1] @ (weights * rows[k + 1])).max() < _ORTHOGONAL:
            return a[: k + 1], b[: k + 1]
    return a, b


def _recur(x: np.ndarray, a: np.ndarray, b: np.ndarray, degree: int) -> np.ndarray:
    rows = np.zeros((degree + 2, len(x)))
    rows[0] = 1.0
    for k in range(degree):
        rows[k + 1] = ((x - a[k]) * rows[k] - b[k] * rows[k - 1]) / b[k + 1]
    return rows[:-1]


class _Tabulated:
    """A continuous distribution, from its quantiles at `SCORES`."""

    def __init__(self, quantiles: np.ndarray) -> None:
        from scipy.interpolate import PchipInterpolator

        self._value = PchipInterpolator(SCORES, quantiles)
        distinct, first = np.unique(quantiles, return_index=True)
        self._inverse, self._ends = PchipInterpolator(distinct, SCORES[first]), distinct[[0, -1]]

    def ppf(self, q: np.ndarray, sign: int = 1) -> np.ndarray:
        from scipy.special import ndtri

        return self._value(np.clip(sign * ndtri(q), SCORES[0], SCORES[-1]))

    def isf(self, q: np.ndarray) -> np.ndarray:
        return self.ppf(q, -1)

    def cdf(self, x: np.ndarray, sign: int = 1) -> np.ndarray:
        from scipy.special import ndtr

        return ndtr(sign * self._inverse(np.clip(x, *self._ends)))

    def sf(self, x: np.ndarray) -> np.ndarray:
        return self.cdf(x, -1)
