"""One pass over a cube with fixed frequencies, and the maps that it fills in."""

import secrets
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from dsfft.bases.trended import TrendedWaves, first_of_line
from dsfft.sampling.projections import Projections, TileFit
from dsfft.solvers.cubes.scratch import HELD_BYTES, DiskArray, Shelf
from dsfft.solvers.cubes.stations import Fragment
from dsfft.solvers.cubes.tiling import Tiling


class Sweep:
    """
    Attributes:
        filled: the tiles that have their maps, in the order in which they got them.
        edition: a name that changes whenever a filled tile does, for a store to go by.
        squares: the sums of `TileFit.squares` over the fitted positions.
        powers, variances: for each mode, the sums of |coefficient|² and of its variance.
        entries, present: the values behind the maps, with and without the gaps.
        used: those at fitted positions.
        fitted, lost: the positions with maps, and those with too few values for them.
    """

    def __init__(self, tiling: Tiling, modes: np.ndarray, degree: int, colours: np.ndarray) -> None:
        self.tiling, self.modes, self.colours = tiling, modes, colours
        real = tiling.signal.dtype.kind != "c"
        self.basis = TrendedWaves.of_modes(tiling.lengths, modes, degree, real)
        self._dtype = np.dtype(np.float64 if real else np.complex128)
        self.filled: list[int] = []
        self.edition = secrets.token_hex(8)
        self.squares = np.zeros(3)
        self.powers, self.variances = np.zeros((2, len(modes)))
        self.entries = self.present = self.used = self.fitted = self.lost = 0
        several = len(tiling.tiles) > 1 and tiling.by_slab
        self._sums = Shelf(several * tiling.positions * self.basis.width * self._dtype.itemsize)
        self._steps: dict[int, int] = {}

    @cached_property
    def maps(self) -> dict[str, Any]:
        """NaN where there is no fit yet. `trend` begins with the level."""
        kinds: dict[str, tuple[tuple[int, ...], Any]] = {
            "coefficients": ((len(self.modes),), np.complex128),
            "errors": ((len(self.modes),), np.float32),
            "trend": ((self.basis.first,), self._dtype),
            "explained": ((), np.float64),
        }
        extent = self.tiling.extent
        large = 16 * len(self.modes) * prod(extent) > HELD_BYTES
        return {
            name: DiskArray(lead + extent, dtype)
            if large
            else np.full(lead + extent, np.nan, dtype)
            for name, (lead, dtype) in kinds.items()
        }

    def add_record(self, tile: int, steps: int, record: np.void) -> None:
        """Take what a block gave."""
        if not self.tiling.by_slab:
            return self._fill(tile, steps, TileFit(*(record[name] for name in TileFit._fields)))
        sums = self._sums.take(tile) or self._blank(tile)
        sums.add_fields(record)
        self._sums.put(tile, sums)
        self._steps[tile] = self._steps.get(tile, 0) + steps

    def add_values(self, tile: int, fragments: list[Fragment]) -> None:
        """Fit a tile whose every position is a station."""
        steps, sums = np.concatenate([part.steps for part in fragments]), self._blank(tile)
        sums.add_values(steps, [part.values for part in fragments])
        self._fill(tile, len(steps), sums.solve())

    def finish(self) -> None:
        """Solve the tiles that came in slabs, and put the modes in the order of their power."""
        for tile, steps in self._steps.items():
            self._fill(tile, steps, self._sums.take(tile).solve())
        self._steps, self._sums = {}, Shelf(0)
        order = np.argsort(-self.powers, kind="stable")
        if (order == np.arange(len(order))).all():
            return
        moved = np.flatnonzero(order != np.arange(len(order)))
        for tile in self.filled:
            for array in (self.maps["coefficients"], self.maps["errors"]):
                array[moved, *self._box(tile)] = array[order[moved], *self._box(tile)]
        self.modes, self.powers, self.variances = (
            part[order] for part in (self.modes, self.powers, self.variances)
        )
        self.edition = secrets.token_hex(8)

    def _blank(self, tile: int) -> Projections:
        starts, stops = self.tiling.tiles[tile]
        return Projections(self.basis, prod((stops - starts).tolist()), self._dtype)

    def _box(self, tile: int) -> tuple[slice, ...]:
        return tuple(map(slice, *self.tiling.tiles[tile].tolist()))

    def _fill(self, tile: int, steps: int, fit: TileFit) -> None:
        basis, maps, box = self.basis, self.maps, self._box(tile)
        sides = tuple(part.stop - part.start for part in box)
        fitted = ~np.isnan(fit.squares[0])
        rows, gather = self._rows
        # A few modes at a time, since a tile may be the whole of a large frame.
        batch = max(1, 2**20 // len(fitted))
        for part in (slice(start, start + batch) for start in range(0, len(rows), batch)):
            columns = np.flatnonzero(gather[part].any(axis=0))
            values = gather[part, columns] @ fit.weights[columns]
            errors = fit.errors[rows[part]] * np.sqrt(self.colours[part, None], dtype=np.float32)
            maps["coefficients"][part, *box] = values.reshape(-1, *sides)
            maps["errors"][part, *box] = errors.reshape(-1, *sides)
            self.powers[part] += (values.real**2 + values.imag**2).sum(axis=1, where=fitted)
            self.variances[part] += np.square(errors, dtype=np.float64).sum(axis=1, where=fitted)
        maps["trend"][:, *box] = fit.weights[: basis.first].reshape(-1, *sides)
        left, variation, _ = fit.squares
        if steps < self.tiling.steps:  # the steps that were not read are fitted less well
            left = left * (fit.counts - 1) / np.maximum(fit.counts - basis.width, 1)
        share = np.divide(left, variation, out=0 * left, where=variation > 0)
        maps["explained"][box] = np.maximum(1 - share, 0).reshape(sides)
        self.squares += [np.nansum(part) for part in (left, *fit.squares[1:])]
        self.entries += steps * len(fitted)
        self.present += int(fit.counts.sum())
        self.used += int(fit.counts[fitted].sum())
        self.fitted += int(fitted.sum())
        self.lost += int(np.count_nonzero(fit.counts[~fitted]))
        self.filled.append(tile)

    @cached_property
    def _rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Each mode's row of `TileFit.errors`, and the matrix from weights to coefficients."""
        basis, waves = self.basis, self.modes.any(axis=1)
        own = first_of_line(basis.shape, self.modes, basis.real) == np.arange(len(self.modes))
        rows = np.cumsum(own & waves) * waves
        gather = np.vstack([np.eye(1, basis.width), basis.gather])[rows]
        return rows, np.where(own[:, None], gather, gather.conj())
