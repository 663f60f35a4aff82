"""Grids whose whole spectrum fits in memory: a dense FFT, or a fit to some of the entries."""

from dsfft.solvers.dense.search import DenseSearch, dense_bytes

__all__ = ["DenseSearch", "dense_bytes"]
