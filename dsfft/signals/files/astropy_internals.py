"""The private parts of Astropy that dsfft needs, which test_internals.py pins."""

from typing import Any


def is_loaded(hdu: Any) -> bool:
    """Whether an HDU's data is in memory, where it may have been changed."""
    return bool(hdu._data_loaded)


def is_scaled(hdu: Any) -> bool:
    """Whether Astropy applies BSCALE and BZERO to an image's data."""
    return not hdu._do_not_scale_image_data
