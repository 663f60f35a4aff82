"""Fitting all coefficients to all bins, and pruning the modes that the bins do not support.

Bins that still hold unfound modes are outliers, so both steps take the residual to follow
Student's t, whose heavy tails discount them.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from dsfft.sampling.hashing import Footprint, gather, spread
from dsfft.solvers.lattice.evidence import Evidence, Floor, Stage

# Degrees of freedom of the t distribution.
_FREEDOM = 4
# Footprints up to this many entries (256 MB) are kept between passes instead of rebuilt.
_KEPT_ENTRIES = 2**24
# The log-likelihood that a mode must add to stay; pure noise gives that once in 1e5 tries.
_KEEP = 12.0
# The modes whose Gram matrix over the measured points takes about a second.
_MOST_COUPLED = 400
# No step is stretched by more than the inverse of this.
_RIDGE = 0.003


class Design:
    """The matrix from the coefficients of some frequencies to the bins of some stages."""

    def __init__(self, stages: Sequence[Stage], frequencies: np.ndarray) -> None:
        self.stages, self._frequencies = stages, frequencies
        entries = len(frequencies) * sum(stage.lines.count + 2 for stage in stages)
        self._kept: list[list[tuple[slice, Footprint]]] | None = None
        if entries <= _KEPT_ENTRIES:
            self._kept = [list(stage.hashing.blocks(frequencies)) for stage in stages]

    def _blocks(self, index: int) -> Iterable[tuple[slice, Footprint]]:
        if self._kept is not None:
            return self._kept[index]
        return self.stages[index].hashing.blocks(self._frequencies)

    def apply(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """The bins of each stage that these coefficients give."""
        images = [np.zeros_like(stage.residual) for stage in self.stages]
        for index, image in enumerate(images):
            for rows, footprint in self._blocks(index):
                spread(image, *footprint, coefficients[rows], 1.0)
        return images

    def correlate(
        self, trust: Sequence[np.ndarray], apart: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each mode's weighted correlation with the residual, and its weighted squared norm.

        Both are (1, modes), or (stages, modes) if `apart`.
        """
        shape = (len(self.stages) if apart else 1, len(self._frequencies))
        matches, norms = np.zeros(shape, dtype=np.complex128), np.zeros(shape)
        for index, stage in enumerate(self.stages):
            out = index if apart else 0
            for rows, footprint in self._blocks(index):
                gather(
                    stage.residual, trust[index], *footprint, matches[out, rows], norms[out, rows]
                )
        return matches, norms

    def opinions(self, floor: Floor) -> tuple[np.ndarray, np.ndarray]:
        """Each stage's own estimate of what to add to each mode, and its inverse variance."""
        matches, precisions = self.correlate(self.even_trust(floor), apart=True)
        return matches / precisions, precisions

    def even_trust(self, floor: Floor) -> list[np.ndarray]:
        """Each bin's weight if none is discounted."""
        return [np.full(len(stage.residual), 1 / stage.noise(floor)) for stage in self.stages]


def discount(squares: np.ndarray) -> np.ndarray:
    """The weight of an error, given its square in units of the noise variance."""
    return 1 / (1 + squares / _FREEDOM)


def support(before: np.ndarray, after: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """The log-likelihood gained by reducing errors from `before` to `after`."""
    odds = (_FREEDOM + precisions * np.abs(before) ** 2) / (
        _FREEDOM + precisions * np.abs(after) ** 2
    )
    return (_FREEDOM + 1) * np.log(odds)


def refit(evidence: Evidence, floor: Floor, confirm: bool, robust: bool = True) -> None:
    """Refit by reweighted least squares, then prune.

    With `confirm`, a mode must also show outside the one stage that supports it most. That can be
    asked once few unfound modes are left to hide it there. Unless `robust`, no bin is
    discounted.
    """
    registry = evidence.registry
    if not len(registry):
        return
    design = Design(evidence.stages, registry.frequencies)
    stretch = _gap_stretch(evidence) if evidence.gaps else None
    for discounted in (robust and not _is_misfitted(design, floor), robust):
        change = _solve(design, floor, discounted)
        registry.coefficients[:] += change
        if stretch is not None:
            change = stretch(change) - change
            registry.coefficients[:] += change
            for stage, image in zip(design.stages, design.apply(change), strict=True):
                stage.residual -= image
            evidence.refill()

    errors, precisions = design.opinions(floor)
    gains = support(errors + registry.coefficients, errors, precisions)
    total = gains.sum(axis=0)
    weak = (total < _KEEP) | (np.abs(registry.coefficients) ** 2 <= floor.negligible)
    if confirm:
        weak |= total - gains.max(axis=0) < 1.0
    evidence.drop(weak)


def _is_misfitted(design: Design, floor: Floor) -> bool:
    """Whether the known modes' own errors are much of the residual.

    Their bins then look like outliers, and discounting them would keep the errors for good.
    """
    stages = design.stages
    (matches,), (norms,) = design.correlate(design.even_trust(floor))
    total = sum(np.vdot(s.residual, s.residual).real / s.noise(floor) for s in stages)
    # Any modes take up about this share of a residual that is not theirs.
    chance = len(norms) / sum(stage.residual.size for stage in stages)
    return bool(np.vdot(matches, matches / norms).real > (0.25 + 2 * chance) * total)


def _gap_stretch(evidence: Evidence) -> Callable[[np.ndarray], np.ndarray]:
    """Turns a step that was fitted with the gaps filled into nearly the step without them.

    Filled gaps hold the old fit, which shortens a step by their share. It shortens it far more
    for close modes, whose sum can hide in a block of gaps.
    """
    frequencies = evidence.registry.frequencies
    share = max(1 - evidence.gaps / evidence.samples, 0.1)
    if share > 0.98 or len(frequencies) > _MOST_COUPLED:
        return lambda step: step / share
    points = np.vstack([stage.measured_points() for stage in evidence.stages])
    # 64 points to a mode give the Gram matrix to within a quarter.
    rows = np.random.default_rng(0).permutation(len(points))[: 64 * len(frequencies) + 1024]
    waves = np.exp(2j * np.pi * (points[rows] / evidence.problem.lengths @ frequencies.T))
    gram = waves.conj().T @ waves * (share / len(rows))
    inverse = np.linalg.inv(gram + _RIDGE * np.eye(len(gram)))
    return lambda step: inverse @ step


def _solve(design: Design, floor: Floor, robust: bool) -> np.ndarray:
    """Conjugate gradients on the normal equations. Updates the bins, and returns the step."""
    stages = design.stages
    trust = [discount(robust * s.energy() / s.noise(floor)) / s.noise(floor) for s in stages]
    (gradient,), (norms,) = design.correlate(trust)
    direction = gradient / norms
    size = first = np.vdot(gradient, direction).real
    total = np.zeros_like(gradient)
    for _ in range(30):
        # `size` is about the chi-squared still to be gained. Stop at a tenth of a standard error
        # per mode, or when the weights are long out of date.
        if size <= max(0.01 * len(total), 1e-8 * first):
            break
        images = design.apply(direction)
        curvature = sum(
            float(weights @ np.einsum("bl,bl->b", image.view(float), image.view(float)))
            for weights, image in zip(trust, images, strict=True)
        )
        step = size / curvature
        total += step * direction
        for stage, image in zip(stages, images, strict=True):
            stage.residual -= step * image
        (gradient,), _ = design.correlate(trust)
        previous, size = size, np.vdot(gradient, gradient / norms).real
        direction = gradient / norms + (size / previous) * direction
    return total
