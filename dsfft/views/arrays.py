"""A spectrum as an xarray Dataset, a dense array of coefficients, or a lazy reconstruction."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from dsfft.core.errors import ArgumentError, require
from dsfft.core.expansion import Expansion
from dsfft.core.goal import whole_number
from dsfft.core.memory import require_memory
from dsfft.core.problem import MAX_LENGTH, Problem
from dsfft.core.report import Report
from dsfft.views.axes import axis_names, axis_units, inverse, output_names, physical_frequencies
from dsfft.views.text import byte_size, large

# NumPy's limit on the axes of an array.
_MAX_AXES = 64
# Entries of the (points, modes) factors built at once: 32 MB.
_FACTOR_ENTRIES = 2**21


def to_xarray(expansion: Expansion) -> Any:
    xarray = require("xarray", "xarray", "to_xarray()")
    problem = expansion.problem
    variables = {
        "frequencies": (("mode", "axis"), expansion.frequencies),
        "coefficients": (("mode", "output")[: expansion.coefficients.ndim], expansion.coefficients),
    }
    coordinates: dict[str, Any] = {
        "axis": axis_names(problem),
        "bandwidth" if problem.continuous else "length": ("axis", problem.lengths),
    }
    if problem.outputs is not None:
        coordinates["output"] = output_names(problem)
    if problem.period is not None:
        coordinates["period"] = ("axis", list(problem.period))
    if (physical := physical_frequencies(problem, expansion.frequencies)) is not None:
        variables["physical_frequencies"] = (("mode", "axis"), physical)
        coordinates["physical_units"] = ("axis", [inverse(unit) for unit in axis_units(problem)])
    attributes = report_attributes(expansion.report, problem)
    return xarray.Dataset(variables, coordinates, attributes).copy(deep=True)


def report_attributes(report: Report, problem: Problem) -> dict[str, Any]:
    """The attributes of a Dataset. NetCDF holds neither tables nor integers beyond 64 bits."""
    attributes = {
        name: float(value) if isinstance(value, int) and value >= 2**63 else value
        for name, value in asdict(report).items()
        if name != "history"
    }
    return {**attributes, "variable": problem.variable} if problem.variable else attributes


def to_dense(expansion: Expansion, max_bytes: int) -> np.ndarray:
    problem = expansion.problem
    if expansion.frequencies.dtype.kind == "f":
        raise ArgumentError(
            "Fractional frequencies have no place among the bins of a dense spectrum. "
            "Use to_dask() for the signal itself, or transform without off_grid."
        )
    outputs = expansion.coefficients.shape[1:]
    needed = 16 * problem.size * math.prod(outputs)
    instead = "Use frequencies and coefficients, or to_xarray()."
    if needed > whole_number("max_bytes", max_bytes, 1):
        raise ArgumentError(
            f"The dense spectrum has {large(problem.size)} entries and needs {byte_size(needed)}, "
            f"more than max_bytes ({byte_size(int(max_bytes))}). {instead}"
        )
    _require_array(problem, instead)
    require_memory(needed, "The dense spectrum", instead)
    dense = np.zeros((problem.size, *outputs), dtype=np.complex128)
    strides = [math.prod(problem.shape[axis + 1 :]) for axis in range(problem.dim)]
    np.add.at(dense, expansion.frequencies % problem.lengths @ strides, expansion.coefficients)
    return dense.reshape(*problem.shape, *outputs)


def to_dask(expansion: Expansion, chunks: Any) -> Any:
    import dask
    import dask.array as da

    problem = expansion.problem
    _require_array(problem, "Call the spectrum at the points that you need.")
    dtype = np.dtype(np.float64 if expansion.real else np.complex128)
    try:
        chunks = da.core.normalize_chunks(chunks, problem.shape, dtype=dtype)
    except (TypeError, ValueError, ZeroDivisionError) as error:
        raise ArgumentError(
            f"chunks={chunks!r} does not fit an array of shape {problem.shape}: {error}"
        ) from error
    indices: list[Any] = []
    for axis, (length, sizes) in enumerate(zip(problem.shape, chunks, strict=True)):
        indices += [da.arange(length, chunks=(sizes,), dtype=np.int64), (axis,)]

    def signal(coefficients: np.ndarray) -> Any:
        # The modes enter the graph once, and the graph lists no chunk until it is computed.
        modes = (expansion.frequencies, coefficients, problem.shape, expansion.real)
        return da.blockwise(
            _reconstruct,
            tuple(range(problem.dim)),
            *(dask.delayed(modes, pure=True, traverse=False), None),
            *indices,
            align_arrays=False,
            meta=np.empty((0,) * problem.dim, dtype),
        )

    if problem.outputs is None:
        return signal(expansion.coefficients)
    return da.stack([signal(column) for column in expansion.coefficients.T], axis=-1)


def _require_array(problem: Problem, instead: str) -> None:
    if problem.dim > _MAX_AXES or problem.size > MAX_LENGTH:
        raise ArgumentError(
            f"{problem.dim:,} axes and {large(problem.size)} entries are too many for an array "
            f"(the limits are {_MAX_AXES} and {large(MAX_LENGTH)}). {instead}"
        )


def _reconstruct(
    modes: tuple[np.ndarray, np.ndarray, tuple[int, ...], bool], *indices: np.ndarray
) -> np.ndarray:
    """The signal on a box, given the consecutive indices along each axis.

    A mode is a product of one wave per axis, so the box, folded into a roughly square matrix, is
    the product of a (rows, modes) and a (modes, columns) matrix. The fold may cut through an axis.
    """
    frequencies, coefficients, lengths, real = modes
    shape = tuple(map(len, indices))
    if 0 in shape:
        return np.empty(shape, np.float64 if real else np.complex128)
    side = math.isqrt(math.prod(shape))
    cut = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= side)
    stride = min(shape[cut], side // math.prod(shape[cut + 1 :]))
    along = list(enumerate(indices))
    down = [*along[:cut], (cut, indices[cut][::stride])]
    across = [(cut, np.arange(stride)), *along[cut + 1 :]]

    def factor(part: slice, axes: list[tuple[int, np.ndarray]]) -> np.ndarray:
        block = frequencies[part]
        product = np.ones((1, len(block)), dtype=np.complex128)
        for axis, index in axes:
            waves = _waves(index, block[:, axis], lengths[axis])
            product = (product[:, None] * waves).reshape(len(product) * len(index), len(block))
        return product

    def partial_sum(part: slice) -> np.ndarray:
        rows, columns = factor(part, down) * coefficients[part], factor(part, across)
        if real:
            return rows.view(np.float64) @ columns.conj().view(np.float64).T
        return rows @ columns.T

    step = max(1, _FACTOR_ENTRIES // side)
    box = partial_sum(slice(step))
    for first in range(step, len(coefficients), step):
        box += partial_sum(slice(first, first + step))
    padded = box.reshape(*shape[:cut], -1, *shape[cut + 1 :])
    return padded[tuple(map(slice, shape))]


def _waves(index: np.ndarray, frequency: np.ndarray, length: int) -> np.ndarray:
    """exp(2πi·index·frequency / length), (indices, modes), at full precision for any length."""
    whole = np.rint(frequency).astype(np.int64)
    # Past this length the products overflow 64 bits, and Python's integers take over.
    exact = np.int64 if length <= 2**31 else object
    wrapped = (np.outer(index.astype(exact), whole.astype(exact)) % length).astype(np.float64)
    return np.exp(2j * np.pi / length * (wrapped + np.outer(index, frequency - whole)))
