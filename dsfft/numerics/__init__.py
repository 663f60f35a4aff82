"""Least squares, pursuit and detection. Arrays in, arrays out."""
