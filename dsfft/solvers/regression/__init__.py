"""Sparse regression on scattered points, for spectra whose terms involve few axes each."""
