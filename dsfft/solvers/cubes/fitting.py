"""Fitting lines to the stations.

The objective is Σ wₛ·‖xₛ − A(f)·cₛ‖² over the steps that station s has, where it stands for wₛ
positions: an estimate of the same sum over all positions. The frequencies f are shared.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dsfft.bases.trended import TrendedWaves, centred
from dsfft.numerics.gauss_newton import Equations, gauss_newton, hold
from dsfft.numerics.least_squares import inverse_gram, sum_of_squares
from dsfft.numerics.patterns import Patterns
from dsfft.numerics.separable import projected_equations
from dsfft.solvers.cubes.stations import Survey

# A step moves a line by at most this many bins, which keeps it on its peak.
_LONGEST_STEP, _STEPS = 0.3, 12
# The steps end when they gain this share of the noise that the lines' coefficients take up.
_SETTLED = 1e-4
# Lines that are further apart than this many bins cannot cancel: their overlap is under 22%.
_NEAR = 1.5
# A line cancels if it has this many times the energy of its sum with its neighbours.
_CANCELLING = 1.25


class StationFit:
    """The least-squares fit of one basis at every station.

    Attributes:
        weights: (columns, stations) those of the design's columns.
        evened: the same, each scaled to the precision that it has at a typical station, so that a
            station with few values does not pass for a strong one.
        covariance: that of the weights at a typical station, under unit noise.
    """

    def __init__(self, series: "StationSeries", basis: TrendedWaves) -> None:
        self.basis, self.design = basis, basis.design(series.points)
        adjoint = self.design.conj().T
        self.gram = adjoint * series.presence @ self.design
        self.covariance = inverse_gram(self.gram)
        self.weights = adjoint @ series.values
        variances = np.empty(self.weights.shape)
        for group in series.patterns.groups(self.design[series.patterns.samples]):
            at = group.outputs if len(group.outputs) < variances.shape[1] else slice(None)
            self.weights[:, at], variances[:, at] = (
                group.solve(self.weights[:, at]),
                group.variances,
            )
        typical = self.covariance.diagonal().real[:, None]
        self.evened = self.weights * np.sqrt(
            np.minimum(typical / variances, 1 / series.presence.min())
        )
        self.residual = self.design @ self.weights
        np.subtract(series.values, self.residual, out=self.residual)
        if series.present is not None:
            self.residual *= series.present

    @cached_property
    def energies(self) -> np.ndarray:
        """That of each station's residual."""
        return np.einsum("so,so->o", self.residual.conj(), self.residual).real

    @cached_property
    def powers(self) -> np.ndarray:
        """Each line's mean |coefficient|²."""
        return np.mean(np.abs(self.basis.gather @ self.evened) ** 2, axis=1)

    @cached_property
    def cancelling(self) -> np.ndarray:
        """Which lines are far larger than their sum with their neighbours, mirror images and the
        trend included. Such a fit bends one line's envelope, and its amplitudes mean nothing.
        """
        basis = self.basis
        varying = self.gram - np.outer(self.gram[:, 0], self.gram[0]) / self.gram[0, 0]
        shares = (varying * (self.evened.conj() @ self.evened.T)).real
        owners = np.concatenate([np.full(basis.first, len(basis.lines)), basis.owners])
        places = np.vstack([basis.lines, np.zeros(len(basis.shape))])
        near = (distances(basis, basis.lines, places) < _NEAR)[:, owners].astype(np.float64)
        alone = self.powers * (1 + basis.paired) * self.gram[0, 0].real * self.evened.shape[1]
        return alone > _CANCELLING * np.einsum("lc,lc->l", near @ shares, near)


class Scale(NamedTuple):
    """Mean squares of the stations' values: as they are, about their means, and of the weights."""

    whole: float
    variation: float
    weight: float


class StationSeries:
    """A survey, weighted and centred, with zeros for its gaps.

    Attributes:
        presence: (steps,) the share of the stations that have each step.
        count: the values that are present.
    """

    def __init__(self, survey: Survey, shape: tuple[int, ...]) -> None:
        self.shape, self.real = shape, survey.values.dtype.kind != "c"
        self.points = np.column_stack(np.unravel_index(survey.steps, shape))
        present = ~np.isnan(survey.values)
        self.present = None if present.all() else present
        self.weights, counts = survey.weights, present.sum(axis=0)
        self.presence, self.count = present.mean(axis=1), int(counts.sum())
        self.values = survey.values.astype(np.result_type(survey.values, np.float64))
        self.values *= np.sqrt(survey.weights)
        np.copyto(self.values, 0, where=~present)
        self.means = self.values.sum(axis=0) / counts
        np.subtract(self.values, self.means, out=self.values, where=present)
        variation = sum_of_squares(self.values) / self.count
        whole = variation + np.abs(self.means) ** 2 @ counts / self.count
        self.scale = Scale(whole, variation, survey.weights @ counts / self.count)
        partial = np.flatnonzero(counts < len(present))
        bits = np.packbits(present.T[partial], axis=1)
        self.patterns = Patterns.of(np.arange(len(present)), counts == 0, partial, bits)

    def fit(self, lines: np.ndarray, degree: int) -> StationFit:
        return StationFit(self, TrendedWaves(self.shape, lines, degree, self.real))

    def refine(self, lines: np.ndarray, degree: int, floor: float) -> StationFit:
        """The fit with the frequencies moved to the nearest optimum at which no lines cancel.

        Lines that would cancel stay where they began, with their neighbours. If they cancel even
        there, the last of them goes. `floor` is the variance of rounding.
        """
        held = np.zeros(len(lines), bool)
        while len(lines):
            fit = self._descend(lines, degree, ~held, floor)
            if not fit.cancelling.any():
                return fit
            moved = fit.basis.lines
            near = (distances(fit.basis, moved, moved[fit.cancelling]) < _NEAR).any(axis=1)
            if (near & ~held).any():
                held |= near
            else:
                kept = np.arange(len(lines)) != np.flatnonzero(near)[-1]
                lines, held = lines[kept], held[kept]
        return self.fit(lines, degree)

    def _descend(
        self, lines: np.ndarray, degree: int, free: np.ndarray, floor: float
    ) -> StationFit:
        latest = self.fit(lines, degree)
        axes = len(self.shape)
        phases = 2 * np.pi * (self.points - self.points.mean(axis=0)) / self.shape

        def fit_at(frequencies: np.ndarray) -> StationFit:
            nonlocal latest
            if frequencies is not latest.basis.lines:
                latest = StationFit(self, replace(latest.basis, lines=frequencies))
            return latest

        def equations(frequencies: np.ndarray, residual: np.ndarray) -> Equations:
            fit = fit_at(frequencies)
            basis, turned = fit.basis, fit.basis.turned(fit.design)
            slopes = (turned[:, :, None] * phases[:, None]).reshape(len(turned), -1)
            owners = (basis.owners[:, None] * axes + np.arange(axes)).ravel()
            rows = np.repeat(fit.weights[basis.first :], axes, axis=0)
            presence = None if self.present is None else self.presence
            found = projected_equations(fit.design, slopes, owners, rows, residual, presence)
            # Once lines cancel, the steps end: the next would only take them further that way.
            return hold(found, np.repeat(free, axes) & ~fit.cancelling.any())

        found = gauss_newton(
            lambda frequencies: fit_at(frequencies).residual,
            equations,
            lines,
            move=lambda at, step: at + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP),
            steps=_STEPS,
            rtol=_SETTLED * len(lines) / len(self.points),
            atol=_SETTLED * floor * self.count,
        )
        return fit_at(found.parameters)


def distances(basis: TrendedWaves, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """(ours, theirs) in bins, on the axis where they differ most. A real line has a mirror."""
    signs = (1, -1) if basis.real else (1,)
    apart = (centred(basis.shape, ours[:, None] - sign * theirs) for sign in signs)
    return np.minimum.reduce([np.abs(part).max(axis=2) for part in apart])
