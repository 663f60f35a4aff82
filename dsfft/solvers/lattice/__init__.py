"""The lattice search: random lattices, peeled across rounds."""

from dsfft.solvers.lattice.search import LatticeSearch

__all__ = ["LatticeSearch"]
