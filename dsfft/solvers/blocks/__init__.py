"""The spectrum of a large array from a few boxes of whole chunks."""

from dsfft.solvers.blocks.search import BlockSearch

__all__ = ["BlockSearch"]
