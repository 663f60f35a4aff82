"""From samples to modes. Nothing here knows of Dask or Zarr."""
