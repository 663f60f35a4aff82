"""What a user's function returns, as an array of our own."""

import reprlib
from collections import Counter
from collections.abc import Iterable
from numbers import Number
from typing import Any

import numpy as np

from dsfft.core.errors import ArgumentError, ArgumentTypeError
from dsfft.core.goal import whole_number

Outputs = tuple[str, ...] | None
# Each output has a name, which every result and store carries.
_MOST_OUTPUTS = 10**6


class Unusable(Exception):
    """A result of the wrong shape or type. The text completes "f returned ..."."""

    def __init__(self, what: str, advice: str = "") -> None:
        super().__init__(what)
        self.advice = advice


def output_names(outputs: Any) -> Outputs:
    """The `outputs` argument as names: y0, y1, ... for a count."""
    if outputs is None:
        return None
    if isinstance(outputs, Number):
        return tuple(f"y{i}" for i in range(whole_number("outputs", outputs, 1, _MOST_OUTPUTS)))
    # A set has no order to match the columns with.
    listed = isinstance(outputs, Iterable) and not isinstance(outputs, str | set | frozenset)
    names = list(outputs) if listed else [None]
    if not all(isinstance(name, str) for name in names):
        raise ArgumentTypeError(
            f"outputs must be a count or a list of names, not {reprlib.repr(outputs)}."
        )
    if not names or not all(names):
        raise ArgumentError("outputs needs at least one name, and none may be empty.")
    if len(set(names)) < len(names):
        raise ArgumentError(f"outputs names {Counter(names).most_common(1)[0][0]!r} twice.")
    return tuple(map(str, names))


def expected(outputs: Outputs) -> str:
    """What one point must give, in words."""
    return "one number" if outputs is None or len(outputs) == 1 else f"{len(outputs):,} numbers"


def as_values(result: Any, count: int, outputs: Outputs = None) -> np.ndarray:
    """A new (count,) or (count, outputs) array, no wider than the result's own precision.

    A tuple holds one column for each output, and so does a dict or a table with their names.
    """
    width = len(outputs) if outputs else 1
    if outputs and hasattr(result, "keys") and all(name in result for name in outputs):
        result = tuple(result[name] for name in outputs)
    values = _as_array(result)
    if outputs and isinstance(result, tuple) and values.shape[:2] == (width, count):
        values = values.reshape(width, -1).T
    elif width > 1 and count > 1 and isinstance(result, tuple):
        raise Unusable(f"a tuple of shape {values.shape}", "A tuple holds one array an output.")
    if values.size == count * width and (count == 1 or values.shape in ((count,), (count, width))):
        # A copy, since the function may write its next result into the same buffer.
        values = values.astype(_working_type(values.dtype), order="C")
        return values.reshape((count, width) if outputs else count)
    if count == 1 and values.size == 1 and not np.isfinite(values).all():
        return np.full((1, width), values.item())  # a bare NaN is a failed run of any width
    found, odd = divmod(values.size, count)
    flat = count > 1 and values.ndim == 1  # as from a function of one point that took a row for it
    if odd or flat or found in (0, width):
        raise Unusable(f"shape {values.shape}")
    if outputs:
        raise Unusable(f"shape {values.shape}", f"Is outputs={found} meant?")
    raise Unusable(
        f"several outputs, of shape {values.shape}",
        f"To keep them all, pass outputs={found} (--outputs {found}), or a list of names.",
    )


def _as_array(result: Any) -> np.ndarray:
    if isinstance(result, np.ma.MaskedArray) and result.dtype.kind in "biufc":
        return np.ma.filled(result.astype(_working_type(result.dtype)), np.nan)
    try:
        values = np.asarray(_on_host(result))
    except Exception as error:
        if not isinstance(result, list | tuple):
            raise Unusable(f"a {type(result).__name__} that NumPy cannot read ({error})") from None
        parts = [_as_array(part) for part in result]
        if len(shapes := {part.shape for part in parts}) > 1:
            what = f"several outputs, of shapes {sorted(shapes)[:4]}"
            raise Unusable(what, "Join them into one array, and pass outputs=.") from None
        values = np.array(parts)
    if values.dtype.kind in "biufc":
        return values
    if values.dtype.kind == "O" and all(isinstance(value, Number) for value in values.flat):
        try:
            values = values.astype(np.complex128)
        except OverflowError:
            raise Unusable("a number too large for float64") from None
        return values if values.imag.any() else values.real
    if values.dtype.name == "bfloat16":
        return values.astype(np.float32)
    advice = "To take outputs by name, list its keys in outputs=." * hasattr(result, "keys")
    raise Unusable(f"something that is not numeric, {reprlib.repr(result)}", advice)


def _on_host(result: Any) -> Any:
    """A PyTorch or CuPy array refuses NumPy while it is on a device or carries a gradient."""
    if hasattr(result, "detach") and hasattr(result, "resolve_conj"):
        tensor = result.detach().cpu().resolve_conj().resolve_neg()
        return (tensor.float() if str(tensor.dtype) == "torch.bfloat16" else tensor).numpy()
    return (
        result.get()
        if hasattr(result, "__cuda_array_interface__") and hasattr(result, "get")
        else result
    )


def _working_type(dtype: np.dtype) -> np.dtype:
    if dtype.kind == "c":
        return np.dtype(f"c{min(dtype.itemsize, 16)}")
    return np.dtype(f"f{min(dtype.itemsize, 8) if dtype.kind == 'f' else 8}")
