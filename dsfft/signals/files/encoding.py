"""From stored entries to values: byte order, type, scale, offset and declared gaps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

# What NetCDF leaves in entries that were never written, unless _FillValue says otherwise.
NETCDF_FILLS = {
    **{"i2": -32767, "i4": -2147483647, "i8": -9223372036854775806},
    **{"u2": 65535, "u4": 4294967295, "u8": 18446744073709551614},
    **{"f4": 15 * 2.0**119, "f8": 15 * 2.0**119},
}
# The attributes that describe an array to people, or a coordinate to dsfft.
LABELS = ("units", "long_name", "standard_name", "calendar", "axis", "positive")
# Every attribute that is used, for formats in which each one costs a read.
ATTRIBUTES = (
    *("scale_factor", "add_offset", "_Unsigned", "_FillValue", "missing_value"),
    *("valid_range", "valid_min", "valid_max"),
    *("coordinates", "bounds", "climatology", "grid_mapping", *LABELS),
)


@cache
def value_type(stored: np.dtype) -> tuple[np.dtype, float]:
    """The native type in which entries are read, and the relative spacing of stored ones."""
    if stored.kind in "biu":
        return np.dtype(np.float64), float(np.finfo(np.float64).eps)
    narrow, wide = ("c8", "c16") if stored.kind == "c" else ("f4", "f8")
    dtype = np.dtype(narrow if stored.itemsize <= np.dtype(narrow).itemsize else wide)
    return dtype, float(max(np.finfo(stored).eps, np.finfo(dtype).eps))


@dataclass(frozen=True)
class Encoding:
    """value = entry × scale + offset, unless the entry is `missing` or outside [low, high].

    `flip_sign` reads signed integers as unsigned, or the reverse.
    """

    scale: float = 1.0
    offset: float = 0.0
    missing: tuple[Any, ...] = ()
    low: float | None = None
    high: float | None = None
    flip_sign: bool = False

    def value_type(self, stored: np.dtype) -> tuple[np.dtype, float]:
        """As the function of this name. Scaling is done in double precision."""
        dtype, epsilon = value_type(stored)
        if (self.scale, self.offset) != (1, 0):
            dtype = np.promote_types(dtype, np.float64)
        return dtype, epsilon

    def decode(self, entries: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Values of type `dtype`, with NaN for gaps. `entries` is never written to."""
        if self == PLAIN and type(entries) is np.ndarray:
            return entries.astype(dtype, copy=False)
        gaps = np.array(np.ma.getmaskarray(entries))
        entries = np.asarray(np.ma.getdata(entries))
        if self.flip_sign:
            entries = entries.view(_flipped(entries.dtype))
        for value in self.missing:
            gaps |= entries == value
        if self.low is not None:
            gaps |= entries.real < self.low
        if self.high is not None:
            gaps |= entries.real > self.high
        offset = self.offset
        if entries.dtype.kind == "i" and (self.scale, offset) == (1, 2**63):
            # FITS stores uint64 so. Adding in floating point would round small values away.
            entries, offset = entries.astype(np.uint64) ^ np.uint64(2**63), 0
        values = entries.astype(dtype)
        np.copyto(values, np.nan, where=gaps)
        if self.scale != 1:
            values *= self.scale
        if offset:
            values += offset
        return values


PLAIN = Encoding()


def text(value: Any) -> str:
    """An attribute as text, whichever way a library hands it over."""
    if isinstance(value, np.ndarray | list | tuple):
        return " ".join(map(text, np.ravel(value)))
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def labels(attributes: Mapping[str, Any]) -> dict[str, str]:
    return {key: text(attributes[key]) for key in LABELS if attributes.get(key) is not None}


def cf_encoding(
    attributes: Mapping[str, Any],
    stored: np.dtype,
    glance: Callable[[], np.ndarray],
    fill: Any = None,
) -> tuple[Encoding, tuple[str, ...]]:
    """The encoding that CF attributes declare, and what had to be guessed.

    `fill` is what Zarr or HDF5 gives for entries never written. `glance` gives some stored entries,
    and is called only to settle a guess.
    """
    if stored.kind not in "biufc":
        return PLAIN, ()

    def numbers(name: str) -> list[Any]:
        return _numbers(attributes.get(name), name)

    flip = (stored.kind, text(attributes.get("_Unsigned")).lower()) in {
        ("i", "true"),
        ("u", "false"),
    }
    scale, offset = [*numbers("scale_factor"), 1.0][0], [*numbers("add_offset"), 0.0][0]
    if not np.isfinite([scale, offset]).all():
        raise ValueError(f"its scale_factor is {scale} and its add_offset is {offset}")

    def as_entry(value: Any) -> Any:
        if stored.kind in "fc":
            # A float64 attribute of -999.9 or 1e20 stands for the nearest float32 entry.
            with np.errstate(over="ignore"):
                return stored.type(value).item()
        if flip and isinstance(value, int):
            bits = 8 * stored.itemsize
            least = 0 if stored.kind == "i" else -(2 ** (bits - 1))
            return (value - least) % 2**bits + least
        return value

    def seen() -> np.ndarray:
        entries = Encoding(missing=missing, flip_sign=flip).decode(glance(), np.dtype(complex)).real
        return entries[np.isfinite(entries)]

    declared = numbers("_FillValue") + numbers("missing_value")
    missing = tuple(dict.fromkeys(as_entry(value) for value in declared if value == value))
    doubts = []
    for value in [] if "_FillValue" in attributes else map(as_entry, _numbers(fill, "fill")):
        if value == 0 or value != value or value in missing:
            continue
        is_gap = value == as_entry(NETCDF_FILLS.get(stored.str[1:], 0))
        if not is_gap:
            is_gap = _stands_apart(value.real, seen())
            doubts.append(
                f"The fill value {value:g} lies {'outside' if is_gap else 'within'} the range of "
                f"the data, so it was taken for {'a gap' if is_gap else 'data'}. To say otherwise, "
                f"set the attribute _FillValue to {'NaN' if is_gap else 'it'}."
            )
        missing += (value,) * is_gap

    both = numbers("valid_range") if len(numbers("valid_range")) == 2 else [None, None]
    given = [[*numbers("valid_min"), both[0]][0], [*numbers("valid_max"), both[1]][0]]
    given = [None if end is None or not np.isfinite(end) else end for end in given]
    low, high = (None if end is None else as_entry(end).real for end in given)
    if low is not None and high is not None and low > high and scale < 0:
        low, high = high, low
    packed = stored.kind in "iu" and (scale, offset) != (1, 0) and scale != 0
    if packed and any(isinstance(end, float) for end in given):
        # CF wants the limits in the stored type. Floats may be in either units: archives use both.
        unpacked = [None if end is None else round((end - offset) / scale) for end in given]
        readings = [[low, high], unpacked[:: 1 if scale > 0 else -1]]
        entries, held = seen(), np.iinfo(_flipped(stored) if flip else stored)
        merits = [_merit(limits, entries, held) for limits in readings]
        low, high = readings[merits[1] > merits[0]]
        doubts.append(
            "The valid range is in floats, but the entries are packed integers. It was taken in "
            f"{'unpacked' if merits[1] > merits[0] else 'packed'} units, which fit the data better."
        )
    if low is not None and high is not None and low > high:
        low = high = None
    return Encoding(float(scale), float(offset), missing, low, high, flip), tuple(doubts)


def _stands_apart(fill: float, entries: np.ndarray) -> bool:
    """Whether a fill value is further from the other entries than a quarter of their range."""
    others = entries[entries != fill]
    if not len(others):
        return True
    margin = max(np.ptp(others) / 4, 1.0 if (others % 1 == 0).all() else 0.0)
    return not others.min() - margin <= fill <= others.max() + margin


def _merit(limits: list[Any], entries: np.ndarray, held: np.iinfo) -> tuple[bool, bool, float]:
    """Limits should keep most entries, be entries themselves, and then keep as many as may be."""
    low, high = (
        default if end is None else end
        for end, default in zip(limits, (held.min, held.max), strict=True)
    )
    kept = float(((entries >= low) & (entries <= high)).sum() / max(1, len(entries)))
    return (
        kept > 0.5,
        all(held.min <= end <= held.max and end % 1 == 0 for end in (low, high)),
        kept,
    )


def _numbers(attribute: Any, name: str) -> list[Any]:
    """The numbers in an attribute. Some writers spell them as text."""
    found = []
    for value in [] if attribute is None else np.ravel(attribute).tolist():
        try:
            found.append(value if isinstance(value, int | float | complex) else float(value))
        except (TypeError, ValueError):
            # Words such as missing_value = "none" mark no entry, but a scale cannot be guessed.
            if name in ("scale_factor", "add_offset"):
                raise ValueError(f"its attribute {name} is {value!r}, not a number") from None
    return found


def _flipped(dtype: np.dtype) -> np.dtype:
    return np.dtype(dtype.str.translate(str.maketrans("iu", "ui")))
