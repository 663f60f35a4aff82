"""The maps as the variables of a dataset, in CF's conventions. xarray and the store both use it."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dsfft.bases.trended import TrendedWaves, first_of_line, paired
from dsfft.core.expansion import Expansion
from dsfft.signals.array import ArraySignal

#: The variable that holds each of a result's details.
MAP_DETAILS = {"errors": "standard_error", "trend": "trend", "explained": "explained"}
_TAKEN = {
    *("frequencies", "coefficients", "amplitude", "phase", "amplitude_error", "mean"),
    *("frequency", "period", "mode", "axis", "wave", "term", "log", "details"),
    *MAP_DETAILS.values(),
}
# xarray would take values in "hours" for durations, and round them.
_SYMBOLS = {"days": "d", "hours": "h", "minutes": "min", "seconds": "s"}


class Labels(NamedTuple):
    """What a result keeps of its source: JSON data, and the coordinates that are numbers."""

    notes: dict[str, Any]
    arrays: dict[str, np.ndarray]


class Variable(NamedTuple):
    """`values` may be lazy. Those of a map end in the axes of the positions."""

    dimensions: tuple[str, ...]
    values: Any
    attributes: dict[str, Any]
    is_map: bool = False


class Derived:
    """A function of some rows of a map, which is computed as far as it is sliced."""

    def __init__(self, source: Any, rows: np.ndarray, function: Callable, dtype: Any) -> None:
        self._source, self._rows, self._function = source, rows, function
        self.shape, self.dtype = (*rows.shape, *source.shape[1:]), np.dtype(dtype)
        self.ndim = len(self.shape)

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        rows, box = self._rows[box[: self._rows.ndim]], box[self._rows.ndim :]
        sides = [len(range(n)[part]) for n, part in zip(self._source.shape[1:], box, strict=True)]
        values = np.empty((*rows.shape, *sides), self.dtype)
        for place, row in np.ndenumerate(rows):
            values[place] = self._function(self._source[int(row), *box], row)
        return values


def read_labels(signal: ArraySignal, axes: tuple[int, ...]) -> Labels:
    """The names, coordinates and units of a source. Names become such as a Zarr node may have."""
    given = signal.problem.names or tuple(f"x{axis}" for axis in range(len(signal.shape)))
    taken = {name.casefold() for name in _TAKEN}

    def distinct(name: str) -> str:
        name = re.sub(r"^[ -]|[^\w -]", "_", name)[:128].replace("__", "_") or "x"
        while name.casefold() in taken:
            name += "_"
        taken.add(name.casefold())
        return name

    names = list(map(distinct, given))
    kept = {name: names[axis] for axis, name in enumerate(given) if axis not in axes}
    coordinates, arrays = {}, {}
    for name, (dimensions, values, attributes) in signal.coordinates().items():
        if not kept.keys() >= set(dimensions):
            continue
        own = kept[name] if tuple(dimensions) == (name,) else distinct(name)
        coordinates[own] = {"dimensions": [kept[d] for d in dimensions], "attributes": attributes}
        if values.dtype.kind in "biuf":
            arrays[own] = values
        else:
            coordinates[own]["text"] = values.astype(str).tolist()
    notes = {"dimensions": names, "coordinates": coordinates, "source": dict(signal.attributes)}
    return Labels(notes | {"origins": [signal.origin(axis) for axis in axes]}, arrays)


def with_blank_maps(expansion: Expansion) -> Expansion:
    """What a store holds before its job's first round, in the form of any other result."""
    problem, axes = expansion.problem, transformed(expansion)[0]
    extent = [length for axis, length in enumerate(problem.shape) if axis not in axes]
    notes = {
        "dimensions": [f"x{axis}" for axis in range(problem.dim)],
        "origins": ["index 0"] * len(axes),
        "sides": [1] * len(extent),
        **{"coordinates": {}, "source": {}, "magnitudes": [], "background": [[], []]},
        **{"degree": 0, "positions": 0, "variance": 0.0},
    }
    shapes = {"errors": (0, *extent), "trend": (1, *extent), "explained": tuple(extent)}
    details = {name: np.broadcast_to(np.nan, shape) for name, shape in shapes.items()}
    coefficients = np.zeros((0, *extent), np.complex128)
    return replace(expansion, coefficients=coefficients, details=details, notes=notes)


def transformed(expansion: Expansion) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The axes that were transformed, and their lengths."""
    axes = expansion.problem.axes or ()
    return axes, tuple(expansion.problem.shape[axis] for axis in axes)


def basis_of(expansion: Expansion) -> TrendedWaves:
    lengths, degree = transformed(expansion)[1], expansion.notes["degree"]
    return TrendedWaves.of_modes(lengths, expansion.frequencies, degree, expansion.real)


class Waves(NamedTuple):
    """The modes but the level, with a real signal's two at ±f as one.

    Attributes:
        modes: the mode that stands for each. Of a pair, it has the positive physical frequency.
        factors: an amplitude over that mode's magnitude: 1 or 2.
        frequencies: (waves, axes) in cycles per unit, or per step where an axis has no spacing.
        units: those of each axis.
    """

    modes: np.ndarray
    factors: np.ndarray
    frequencies: np.ndarray
    units: list[str]

    @classmethod
    def of(cls, expansion: Expansion) -> "Waves":
        problem, cycles = expansion.problem, expansion.frequencies
        axes, lengths = transformed(expansion)
        spacing = [problem.spacing[axis] if problem.spacing else None for axis in axes]
        units = [
            (problem.units[axis] if problem.units else "") if step else "steps"
            for axis, step in zip(axes, spacing, strict=True)
        ]
        physical = cycles / (np.array(lengths) * [step or 1.0 for step in spacing]) + 0.0
        first = first_of_line(lengths, cycles, expansion.real) == np.arange(len(cycles))
        modes = np.flatnonzero(first & cycles.any(axis=1))
        pairs = paired(lengths, cycles[modes], expansion.real)
        negative = physical[modes, (cycles[modes] != 0).argmax(axis=1)] < 0
        modes = modes + (pairs & negative)
        flipped = expansion.real & negative & ~pairs  # the Nyquist wave is its own conjugate
        return cls(modes, 1 + pairs, physical[modes] * (1 - 2 * flipped[:, None]), units)


def variables(expansion: Expansion) -> dict[str, Variable]:
    """Data variables name their other coordinates in the attribute "coordinates"."""
    notes, details, waves = expansion.notes, expansion.details, Waves.of(expansion)
    axes, lengths = transformed(expansion)
    along = [notes["dimensions"][axis] for axis in axes]
    others = tuple(name for name in notes["dimensions"] if name not in along)
    origin = ", ".join(f"{name} = {at}" for name, at in zip(along, notes["origins"], strict=True))

    found = {"axis": Variable(("axis",), np.array(along), {})}
    for name, entry in notes["coordinates"].items():
        values = np.array(entry["text"], str) if "text" in entry else details[name]
        found[name] = Variable(tuple(entry["dimensions"]), values, dict(entry["attributes"]))
    auxiliary = [name for name in notes["coordinates"] if name not in others]
    scales = _scales(waves, along)
    found |= scales
    meaning = {"long_name": "cycles per axis length"}
    found["frequencies"] = Variable(("mode", "axis"), expansion.frequencies, meaning)

    def add(name: str, lead: str, values: Any, long_name: str, **more: str) -> None:
        unit = more.pop("units", notes["source"].get("units", ""))
        attributes = {"long_name": long_name, "units": _SYMBOLS.get(unit, unit), **more}
        attributes["coordinates"] = " ".join([*auxiliary, *(scales if lead == "wave" else ())])
        dimensions = (lead, *others) if lead else others
        found[name] = Variable(dimensions, values, {k: v for k, v in attributes.items() if v}, True)

    coefficients, errors, trend = expansion.coefficients, details["errors"], details["trend"]
    factors = 1.0 + paired(lengths, expansion.frequencies, expansion.real)
    # Only the part of a complex error that lies along the coefficient changes its magnitude.
    radial = np.sqrt(factors if expansion.real else factors / 2)
    amplitude = Derived(coefficients, waves.modes, lambda c, row: factors[row] * np.abs(c), float)
    phase = Derived(coefficients, waves.modes, lambda c, row: np.angle(c), float)
    error = Derived(errors, waves.modes, lambda e, row: radial[row] * e, errors.dtype)
    wave = "cos(2π·frequency·(x − origin) + phase)" if expansion.real else "exp(i(…))"
    add("amplitude", "wave", amplitude, "amplitude")
    add("phase", "wave", phase, f"phase in amplitude·{wave}", units="rad", origin=origin)
    add("amplitude_error", "wave", error, "standard error of the amplitude")
    add("mean", "", Derived(trend, np.array(0), lambda t, row: t, trend.dtype), "fitted mean")
    add("explained", "", details["explained"], "share of the variance explained", units="1")
    add("coefficients", "mode", coefficients, "Fourier coefficient", origin=origin)
    add("standard_error", "mode", errors, "standard error of the coefficient")
    terms = "".join(f", P{degree}({along[axis]})" for axis, degree in basis_of(expansion).terms)
    add("trend", "term", trend, "weight of a Legendre polynomial over the axis", terms=f"1{terms}")
    return found


def _scales(waves: Waves, along: list[str]) -> dict[str, Variable]:
    """The waves' frequencies and periods. With several axes, their names end in the axis's."""
    found = {}
    for name, unit, values in zip(along, waves.units, waves.frequencies.T, strict=True):
        suffix = f"_{name}".replace(" ", "_") * (len(along) > 1)
        unit = _SYMBOLS.get(unit, unit)
        with np.errstate(divide="ignore"):
            periods = 1 / np.abs(values)
        inverse = {"units": f"1/{unit}" if unit.isidentifier() else f"1/({unit})"}
        found[f"frequency{suffix}"] = Variable(("wave",), values, inverse if unit else {})
        found[f"period{suffix}"] = Variable(("wave",), periods, {"units": unit} if unit else {})
    return found
