"""From SOURCE and its options to a signal."""

import os
import re
from dataclasses import dataclass, fields
from typing import Any

from dsfft.api import open_data
from dsfft.cli import values
from dsfft.core.errors import ArgumentError
from dsfft.core.goal import whole_number
from dsfft.core.problem import MAX_DIM
from dsfft.signals.base import Signal
from dsfft.signals.function import Function, GridFunction
from dsfft.signals.inputs_file import read_inputs
from dsfft.signals.model import Model
from dsfft.signals.tables.table import Table

_NAMED = re.compile(r"(.+\.py|[\w.]+):[\w.]+", re.IGNORECASE)
_PER_AXIS = "a number, or one per axis as in 20,20,8"
# The options that every kind of function takes.
_CALLING = "vectorized outputs missing"
_ARRAY, _TABLE = "variable select", "x y inputs error band by frequency_range"


@dataclass(frozen=True)
class Flags:
    """The options that describe a signal, as they were typed."""

    dim: int | None = None
    bandwidth: str | None = None
    period: str | None = None
    shape: str | None = None
    inputs: str | None = None
    outputs: str | None = None
    missing: str | None = None
    vectorized: bool = True
    variable: str | None = None
    select: list[str] | None = None
    x: str | None = None
    y: str | None = None
    error: str | None = None
    band: str | None = None
    by: str | None = None
    frequency_range: str | None = None

    def allow(self, names: str, reason: str) -> None:
        """Refuse every option that was given but is not among `names`."""
        stray = [
            "--no-vectorized" if flag.name == "vectorized" else f"--{flag.name.replace('_', '-')}"
            for flag in fields(self)
            if flag.name not in names.split() and getattr(self, flag.name) != flag.default
        ]
        if stray:
            raise ArgumentError(f"{' and '.join(stray)} cannot be used here: {reason}.")

    def calling(self) -> dict[str, Any]:
        outputs = values.option("--outputs", self.outputs, values.outputs, "a count, or names")
        missing = "raise" if self.missing is None else self.missing
        return {"vectorized": self.vectorized, "outputs": outputs, "missing": missing}

    def table(self) -> dict[str, Any]:
        """The keywords of `Table` that were given."""
        lists = {"x": self.x, "y": self.y, "error": self.error}
        ends = values.option("--frequency-range", self.frequency_range, values.pair, "LOW,HIGH")
        given = {
            **{name: text and values.names(text) for name, text in lists.items()},
            "inputs": None if self.inputs is None else read_inputs(self.inputs),
            "band": self.band,
            "by": self.by,
            "frequency_range": ends,
        }
        return {name: value for name, value in given.items() if value is not None}


def open_source(sources: list[str], flags: Flags, storage_options: dict[str, Any] | None) -> Signal:
    first, *others = sources
    if not any(_is_remote(source) or _names_a_function(source) for source in sources):
        return _data(sources, flags, storage_options)
    if others:
        raise ArgumentError(f"Only files can be joined. Give {first} or {others[0]}, not both.")
    if flags.inputs is not None:
        flags.allow(f"inputs {_CALLING}", f"--inputs makes {first} a model, and describes its axes")
        return Model(first, read_inputs(flags.inputs), **flags.calling())
    return _function(first, flags) if flags.shape is None else _grid(first, flags)


def _data(sources: list[str], flags: Flags, storage_options: dict[str, Any] | None) -> Signal:
    source = sources[0] if len(sources) == 1 else sources
    flags.allow(
        f"{_ARRAY} {_TABLE}",
        f"{sources[0]} is taken for a file of data, which has a shape of its own. "
        'A function is given as "module:name" or "file.py:name"',
    )
    table, select = flags.table(), values.selection(flags.select)
    # Naming a column settles that a file with both images and rows is read for its rows.
    if set(table) - {"frequency_range"} and flags.variable is None and not select:
        remote = storage_options if "://" in sources[0] else None
        return Table(source, **table, storage_options=remote)
    signal = open_data(source, flags.variable, storage_options, select, **table)
    if not isinstance(signal, Table):
        flags.allow(_ARRAY, f"{sources[0]} holds an array, not a table")
    return signal


def _grid(source: str, flags: Flags) -> Signal:
    flags.allow(f"shape dim {_CALLING}", f"--shape makes {source} a function of grid indices")
    lengths: Any = values.option("--shape", flags.shape, values.per_axis(values.whole), _PER_AXIS)
    if flags.dim is not None and not isinstance(lengths, list):
        lengths = [lengths] * whole_number("--dim", flags.dim, 1, MAX_DIM)
    elif flags.dim is not None and len(lengths) != flags.dim:
        raise ArgumentError(f"--shape has {len(lengths)} axes, but --dim is {flags.dim}.")
    return GridFunction(source, lengths, **flags.calling())


def _function(source: str, flags: Flags) -> Signal:
    flags.allow(f"dim bandwidth period {_CALLING}", f"{source} is a function, not a file of data")
    remote = _is_remote(source)
    bands = values.option("--bandwidth", flags.bandwidth, values.per_axis(values.whole), _PER_AXIS)
    if bands is None or (flags.dim is None and not remote and not isinstance(bands, list)):
        needs = "--bandwidth" if remote else "--dim and --bandwidth"
        raise ArgumentError(
            f"A periodic function needs {needs}. Give --shape if it takes grid indices, or "
            "--inputs if it is a model that is not periodic."
        )
    example = "a number such as 2pi, or one per axis"
    periods = values.option("--period", flags.period, values.per_axis(values.period), example)
    period = 1.0 if periods is None else periods
    return Function(source, flags.dim, bands, period=period, **flags.calling())


def _is_remote(source: str) -> bool:
    return source.lower().startswith("umbridge+")


def _names_a_function(source: str) -> bool:
    if source.lower().endswith(".py"):
        raise ArgumentError(f"Say which function of the file to transform, as in {source}:name.")
    if "://" in source or os.path.exists(source) or not _NAMED.fullmatch(source):
        return False
    place, _, name = source.rpartition(":")
    if "." in place and os.path.exists(place) and not place.lower().endswith(".py"):
        raise ArgumentError(f"To pick an array of that file, write {place} --variable {name}.")
    return True
