"""Lines from uneven times: a pursuit whose candidates come from a non-uniform FFT."""
