"""A spectrum as CSV, .npz or JSON."""

import csv
import json
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from dsfft.core.errors import DsfftError
from dsfft.core.expansion import Expansion
from dsfft.core.report import Report
from dsfft.views.axes import axis_names, axis_units, extents, inverse, physical_frequencies


def write_csv(expansion: Expansion, path: Path) -> None:
    """One row per mode.

    An axis's name appears only after a prefix of ours, so no cell can begin a spreadsheet formula.
    """
    problem = expansion.problem
    names, units, lengths = axis_names(problem), axis_units(problem), extents(problem)
    scaled = np.flatnonzero(~np.isnan(lengths))
    header = [f"frequency_{name}" for name in names] + ["real", "imag", "magnitude", "phase"]
    for axis in scaled:
        unit = f" [{inverse(units[axis])}]" if units[axis] else ""
        header.append(f"physical_frequency_{names[axis]}{unit}")
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        # Some spreadsheets split on semicolons, which would begin a cell inside a name.
        writer.writerow(title.replace(";", r"\x3b") for title in header)
        for frequency, a in zip(
            expansion.frequencies, expansion.coefficients.tolist(), strict=True
        ):
            physical = frequency[scaled] / lengths[scaled] + 0.0
            parts = a.real, a.imag, abs(a), math.atan2(a.imag, a.real)
            writer.writerow([*frequency.tolist(), *parts, *physical.tolist()])


def write_npz(expansion: Expansion, path: Path) -> None:
    """Plain arrays, which `numpy.load` reads without pickle."""
    problem = expansion.problem
    arrays: dict[str, Any] = {
        "frequencies": expansion.frequencies,
        "coefficients": expansion.coefficients,
        "shape": problem.lengths,
        "names": np.array(axis_names(problem)),
        "report": np.array(json.dumps(_report(expansion.report))),
    }
    if problem.period is not None:
        arrays["period"] = np.array(problem.period)
    if (physical := physical_frequencies(problem, expansion.frequencies)) is not None:
        arrays.update(physical_frequencies=physical, units=np.array(axis_units(problem)))
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


WRITERS: dict[str, Callable[[Expansion, Path], None]] = {".csv": write_csv, ".npz": write_npz}


def as_json(expansion: Expansion, top: int | None = None) -> str:
    """Strict JSON, with null for a number that is not finite. Coefficients are [real, imag]."""
    frequencies, coefficients = expansion.frequencies[:top], expansion.coefficients[:top]
    document = {
        "report": _report(expansion.report),
        "problem": _strict(asdict(expansion.problem)),
        "real": bool(expansion.real),
        "modes": len(expansion),
        "frequencies": frequencies.tolist(),
        "coefficients": _strict(np.column_stack([coefficients.real, coefficients.imag]).tolist()),
    }
    if (physical := physical_frequencies(expansion.problem, frequencies)) is not None:
        document["physical_frequencies"] = _strict(physical.tolist())
    return json.dumps(document, allow_nan=False)


def _report(report: Report) -> dict[str, Any]:
    history = [state._asdict() for state in report.history]
    return _strict({**asdict(report), "share_read": report.share_read, "history": history})


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path that becomes `path` on success, so a failed write loses nothing."""
    target = path.resolve()
    partial = target.with_name(f".{target.stem[:64]}.{os.getpid()}{path.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise DsfftError(f"Cannot write {path}: {error.strerror or error}.") from error
