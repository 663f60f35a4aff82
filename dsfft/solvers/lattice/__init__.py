"""The tuned search: random lines, peeled across rounds."""

from dsfft.solvers.lattice.search import LatticeSearch

__all__ = ["LatticeSearch"]
