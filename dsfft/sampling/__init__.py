"""Where to sample, and which bin a frequency falls in."""
