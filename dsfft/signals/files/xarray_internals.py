"""The private parts of xarray and h5netcdf that dsfft needs, which test_internals.py pins."""

from typing import Any


def is_in_memory(variable: Any) -> bool:
    """Whether a Variable's `data` can be had without reading a file."""
    return bool(variable._in_memory)


def h5py_node(node: Any) -> Any:
    """The h5py dataset or group behind a variable or group of h5netcdf."""
    return node._h5group if hasattr(node, "variables") else node._h5ds
