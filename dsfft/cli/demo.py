"""`dsfft demo`."""

from typing import Annotated

import numpy as np
import typer

from dsfft.api import load
from dsfft.cli import values
from dsfft.cli.display import print_facts, print_table, say
from dsfft.cli.exits import reporting
from dsfft.cli.run import watched
from dsfft.core.errors import DsfftError
from dsfft.core.goal import Goal
from dsfft.sampling.planted import Planted, random_modes
from dsfft.signals.function import Function
from dsfft.views.text import Listing, large

_DIM, _BANDWIDTH, _MODES = 1000, 20, 64
_STORE = "dsfft-demo.zarr"
# What the method promises for coefficients of magnitude 1 in double precision.
_TOLERANCE = 1e-11
_TOP = 5


def demo(
    out: Annotated[
        str | None,
        typer.Option("--out", "-o", metavar="STORE", help=f"The result. Default: {_STORE}."),
    ] = None,
    workers: Annotated[
        int, typer.Option(min=0, metavar="N", help="Local Dask processes, or 0 for none.")
    ] = 2,
    traceback: values.Traceback = False,
) -> None:
    """Recover a 1000-dimensional signal, and compare the result with the truth."""
    store = out or _STORE
    with reporting(traceback):
        frequencies, coefficients = random_modes((_BANDWIDTH,) * _DIM, _MODES)
        coefficients *= np.linspace(1, 0.25, _MODES)
        say(
            f"Hiding {_MODES} modes among {_BANDWIDTH}^{_DIM} ({large(_BANDWIDTH**_DIM)}) "
            "frequencies. The solver is told neither where they are nor how many."
        )
        signal = Function(Planted(frequencies, coefficients), _DIM, _BANDWIDTH)
        # Only the demo's own store is replaced: one that the user names may hold their work.
        watched(signal, Goal(), "auto", workers=workers, store=store, overwrite=not out)

        spectrum = load(store)
        found = dict(
            zip(map(tuple, spectrum.frequencies.tolist()), spectrum.coefficients, strict=True)
        )
        matched = np.array([found.get(tuple(w), np.nan) for w in frequencies.tolist()], complex)
        errors = np.abs(np.nan_to_num(matched) - coefficients)
        right = int(np.isfinite(matched).sum())
        spurious = len(spectrum) - right
        truth = (
            f"{right} of {_MODES} frequencies right, {spurious} spurious, "
            f"largest coefficient error {errors.max():.1e}"
        )
        print_facts([*spectrum._view.facts(), ("truth", truth), ("store", store)])
        rows = [
            [f"{true:.8f}", f"{got:.8f}", f"{error:.1e}", f"{' '.join(map(str, w[:5]))} ..."]
            for true, got, error, w in zip(coefficients, matched, errors, frequencies, strict=True)
        ]
        header = ["true coefficient", "recovered", "error", "frequency"]
        print_table(Listing(header, rows[:_TOP], f"... and {_MODES - _TOP} more modes"))
        if spurious or errors.max() > _TOLERANCE or spectrum.report.status != "exact":
            raise DsfftError("The recovered spectrum is not the planted one.")
