"""Transforms along chosen axes: frequencies that all positions share, and a map for each."""

from dsfft.solvers.cubes.search import choose_cube_search

__all__ = ["choose_cube_search"]
