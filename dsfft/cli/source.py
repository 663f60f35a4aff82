"""From SOURCE and its options to a signal."""

import os
import re
from typing import Any

from dsfft.cli import values
from dsfft.core.errors import ArgumentError
from dsfft.core.goal import whole_number
from dsfft.core.problem import MAX_DIM
from dsfft.signals.array import open_array
from dsfft.signals.base import Signal
from dsfft.signals.function import Function, GridFunction

_NAMED = re.compile(r"(.+\.py|[\w.]+):[\w.]+", re.IGNORECASE)


def open_source(
    source: str,
    *,
    dim: int | None,
    bandwidth: str | None,
    period: str | None,
    shape: str | None,
    vectorized: bool,
    variable: str | None,
    storage_options: dict[str, Any] | None,
) -> Signal:
    remote = source.lower().startswith("umbridge+")
    if not (remote or _names_a_function(source)):
        unused = {"--dim": dim, "--bandwidth": bandwidth, "--period": period, "--shape": shape}
        _refuse(
            {**unused, "--no-vectorized": None if vectorized else True},
            f"{source} is taken for an array, which has a shape of its own. "
            'A function is given as "module:name" or "file.py:name"',
        )
        return open_array(source, variable, storage_options=storage_options)

    _refuse({"--variable": variable}, f"{source} is a function, not a file of arrays")
    numbers, example = values.per_axis(values.whole), "a number, or one per axis as in 20,20,8"
    if shape is not None:
        _refuse({"--bandwidth": bandwidth, "--period": period}, "--shape makes a grid of indices")
        lengths: Any = values.option("--shape", shape, numbers, example)
        if dim is not None and not isinstance(lengths, list):
            lengths = [lengths] * whole_number("--dim", dim, 1, MAX_DIM)
        elif dim is not None and len(lengths) != dim:
            raise ArgumentError(f"--shape has {len(lengths)} axes, but --dim is {dim}.")
        return GridFunction(source, lengths, vectorized=vectorized)

    bands = values.option("--bandwidth", bandwidth, numbers, example)
    if bands is None or (dim is None and not remote and not isinstance(bands, list)):
        needs = "--bandwidth" if remote else "--dim and --bandwidth"
        raise ArgumentError(f"A function needs {needs}, or --shape if it takes grid indices.")
    periods = values.option(
        "--period", period, values.per_axis(values.period), "a number such as 2pi, or one per axis"
    )
    return Function(
        source, dim, bands, period=1.0 if periods is None else periods, vectorized=vectorized
    )


def _names_a_function(source: str) -> bool:
    if source.lower().endswith(".py"):
        raise ArgumentError(f"Say which function of the file to transform, as in {source}:name.")
    if "://" in source or os.path.exists(source) or not _NAMED.fullmatch(source):
        return False
    place, _, name = source.rpartition(":")
    if "." in place and os.path.exists(place) and not place.lower().endswith(".py"):
        raise ArgumentError(f"To pick an array of that file, write {place} --variable {name}.")
    return True


def _refuse(flags: dict[str, object], reason: str) -> None:
    if given := [flag for flag, value in flags.items() if value is not None]:
        raise ArgumentError(f"{' and '.join(given)} cannot be used here: {reason}.")
