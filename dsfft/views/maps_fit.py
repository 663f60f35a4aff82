"""The fit of a cube, with its level and trend: at some points, or whole and lazy."""

from typing import Any

import numpy as np

from dsfft.bases.trended import TrendedWaves, first_of_line
from dsfft.core.errors import ArgumentError
from dsfft.core.expansion import Expansion
from dsfft.solvers.cubes.dataset import basis_of, transformed
from dsfft.views.points import grid_indices

# Entries of the design that are built at once: 16 MB.
_DESIGN_ENTRIES = 2**21


def fit_at(expansion: Expansion, points: np.ndarray) -> np.ndarray:
    """At (..., dim) indices. Along a transformed axis they may lie past the ends, as a forecast."""
    problem, basis, axes = expansion.problem, basis_of(expansion), list(transformed(expansion)[0])
    flat = points.reshape(-1, problem.dim)
    along, across = flat[:, axes], flat.copy()
    if expansion.frequencies.dtype.kind == "f":
        across[:, axes] = 0
    across = np.delete(grid_indices(across, problem), axes, axis=1)
    along = along if along.dtype.kind == "f" else along.astype(np.int64)
    values = np.empty(len(flat), np.float64 if basis.real else np.complex128)
    step = 1 + _DESIGN_ENTRIES // basis.width
    for rows in (slice(first, first + step) for first in range(0, len(flat), step)):
        maps = (
            _gathered(m, across[rows]) for m in (expansion.coefficients, expansion.details["trend"])
        )
        weights = _weights(basis, expansion.frequencies, *maps)
        values[rows] = np.einsum("nc,cn->n", basis.design(along[rows]), weights)
    return values.reshape(points.shape[:-1])[()]


def fit_as_dask(expansion: Expansion, chunks: Any) -> Any:
    import dask.array as da

    shape, basis, axes = expansion.problem.shape, basis_of(expansion), transformed(expansion)[0]
    dtype = np.dtype(np.float64 if basis.real else np.complex128)
    try:
        chunks = da.core.normalize_chunks(chunks, shape, dtype=dtype)
    except (TypeError, ValueError, ZeroDivisionError) as error:
        raise ArgumentError(
            f"chunks={chunks!r} does not fit an array of shape {shape}: {error}"
        ) from error
    others = [axis for axis in range(len(shape)) if axis not in axes]
    arguments: list[Any] = []
    for lead, array in enumerate((expansion.coefficients, expansion.details["trend"]), len(shape)):
        sizes = ((array.shape[0],), *(chunks[axis] for axis in others))
        meta = np.empty((0,) * len(sizes), array.dtype)
        arguments += [da.from_array(array, sizes, name=False, meta=meta), (lead, *others)]
    for axis in axes:
        arguments += [da.arange(shape[axis], chunks=(chunks[axis],), dtype=np.int64), (axis,)]
    return da.blockwise(
        _block,
        tuple(range(len(shape))),
        *arguments,
        basis=basis,
        modes=expansion.frequencies,
        axes=axes,
        concatenate=True,
        align_arrays=False,
        meta=np.empty((0,) * len(shape), dtype),
    )


def _block(
    coefficients: np.ndarray,
    trend: np.ndarray,
    *indices: np.ndarray,
    basis: TrendedWaves,
    modes: np.ndarray,
    axes: tuple[int, ...],
) -> np.ndarray:
    weights = _weights(basis, modes, coefficients, trend)
    points = np.stack(np.meshgrid(*indices, indexing="ij"), axis=-1).reshape(-1, len(axes))
    parts = np.array_split(points, 1 + len(points) * basis.width // _DESIGN_ENTRIES)
    values = [np.tensordot(basis.design(part), weights, 1) for part in parts]
    box = values[0] if len(values) == 1 else np.concatenate(values)
    return np.moveaxis(box.reshape(*map(len, indices), *trend.shape[1:]), range(len(axes)), axes)


def _weights(
    basis: TrendedWaves, modes: np.ndarray, coefficients: np.ndarray, trend: np.ndarray
) -> np.ndarray:
    """(columns, ...) those of the design, from the (modes, ...) and (terms, ...) maps."""
    first = first_of_line(basis.shape, modes, basis.real) == np.arange(len(modes))
    lines = coefficients[first & modes.any(axis=1)]
    parts = (lines.real, lines.imag[basis.paired]) if basis.real else (lines,)
    return np.concatenate([trend, *parts])


def _gathered(array: Any, places: np.ndarray) -> np.ndarray:
    """(rows, n) a map at (n, axes) positions, whether or not it is lazy."""
    index = (np.arange(array.shape[0])[:, None], *places.T)
    values = array.vindex[index] if hasattr(array, "vindex") else array[index]
    return np.broadcast_to(values, (array.shape[0], len(places)))
