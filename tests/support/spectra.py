"""Spectra made by hand, so that the views are tested without a search."""

import numpy as np

from dsfft.core.problem import Problem
from dsfft.core.report import Progress, Report
from dsfft.spectrum import Spectrum

# Names that a terminal, Rich, a browser, Matplotlib or a spreadsheet would act on.
AWKWARD_NAMES = (
    "[bold red]x[/nope]",
    "\x1b[2Jclear\nline\x9b",
    "<script>alert(1)</script>",
    r"$\notacommand{$",
    "=1+1",
    'a,"b";@SUM(1)',
)


def spectrum_of(frequencies, coefficients, shape, kind="array", *, real=False, report=(), **axes):
    """`axes` are fields of the Problem, and `report` replaces fields of the Report."""
    frequencies = np.reshape(frequencies, (-1, len(shape)))
    if frequencies.dtype.kind != "f" or not frequencies.size:
        frequencies = frequencies.astype(np.int64)
    if kind == "function":
        axes.setdefault("period", (1.0,) * len(shape))
    history = (Progress(1, 0, 100, np.nan), Progress(2, len(frequencies), 1234, 1e-15))
    fields = {"status": "exact", "residual": 1e-15, "samples": 1234, "rounds": 2, "method": "lines"}
    return Spectrum(
        frequencies,
        np.asarray(coefficients, dtype=np.complex128),
        Report(**{**fields, "history": history, **dict(report)}),
        Problem(kind, tuple(shape), **axes),
        real,
    )


def spectrum_of_array(x, k=None, **options):
    """The k largest coefficients of `numpy.fft.fftn`."""
    dense = np.fft.fftn(x, norm="forward")
    order = np.argsort(-np.abs(dense), axis=None, kind="stable")[:k]
    indices = np.column_stack(np.unravel_index(order, x.shape))
    frequencies = Problem("array", x.shape).centre(indices)
    return spectrum_of(frequencies, dense.ravel()[order], x.shape, real=np.isrealobj(x), **options)


def awkward_spectrum(names=AWKWARD_NAMES):
    """One mode along each axis, whose name and unit are both awkward."""
    dim = len(names)
    labels = {"names": tuple(names), "units": tuple(names), "spacing": (0.5,) * dim}
    return spectrum_of(-np.eye(dim, dtype=int), np.arange(dim, 0, -1), (8,) * dim, **labels)
