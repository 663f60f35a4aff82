"""Sparse Fourier transforms of signals far too large for an FFT."""

from dsfft.api import load, load_samples, transform
from dsfft.catalog import Catalog
from dsfft.core.errors import DsfftError
from dsfft.core.version import __version__
from dsfft.signals.array import open_array
from dsfft.signals.function import Function, GridFunction
from dsfft.signals.model import Model
from dsfft.signals.tables.table import Table
from dsfft.solvers.phaseshift.options import PhaseShift
from dsfft.spectrum import Spectrum

__all__ = [
    "Catalog",
    "DsfftError",
    "Function",
    "GridFunction",
    "Model",
    "PhaseShift",
    "Spectrum",
    "Table",
    "__version__",
    "load",
    "load_samples",
    "open_array",
    "transform",
]
