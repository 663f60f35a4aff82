"""FITS images: primary, in extensions, and tile-compressed."""

import math
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np

from dsfft.core.errors import SignalError, require
from dsfft.signals.files.astropy_internals import is_loaded, is_scaled
from dsfft.signals.files.axes import unnamed
from dsfft.signals.files.chunked import ChunkedSource, Reader
from dsfft.signals.files.contiguous import Placement, contiguous, require_size
from dsfft.signals.files.encoding import PLAIN, Encoding
from dsfft.signals.files.grid import Box
from dsfft.signals.files.location import Location
from dsfft.signals.files.memory import MemorySource
from dsfft.signals.files.source import Axis, Handle, Source
from dsfft.signals.files.streams import Packed
from dsfft.signals.files.variables import Variable, choose, refuse_variable

fits: Any = require("astropy.io.fits", "fits", "Reading FITS")

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
# The standard makes degrees the unit of these axes when CUNIT is absent.
_CELESTIAL = ("RA--", "DEC-", "GLON", "GLAT", "ELON", "ELAT")


class TileSource(ChunkedSource):
    """A tile-compressed image, of which Astropy decodes one tile at a time."""

    reads_boxes = True

    def __init__(self, file: Location | Packed, index: int, hdu: Any) -> None:
        dtype = np.dtype(_TYPES[hdu.header["BITPIX"]]).newbyteorder("=")
        super().__init__(hdu.shape, dtype, hdu.tile_shape, 1)
        self._origin = file.location if isinstance(file, Packed) else file
        self._tiles = Handle(_Tiles, file, index)
        self.location, self.secrets = self._origin.name, self._origin.secrets

    def reader(self) -> Reader:
        return self._tiles.get()

    def version(self) -> object:
        self._tiles.forget()
        return self._origin.version()


class _Tiles:
    def __init__(self, file: Location | Packed, index: int) -> None:
        self._lock, self._stack = threading.Lock(), ExitStack()
        self._section = self._stack.enter_context(_opened(file))[index].section

    def __call__(self, box: Box) -> np.ndarray:
        with self._lock:
            return self._section[box]

    def __del__(self) -> None:
        self._stack.close()


def open_fits(file: Location | Packed, variable: str | None) -> Source:
    origin = file.location if isinstance(file, Packed) else file
    with warnings.catch_warnings():
        # Astropy warns of a truncated file and of each odd card. The first is an error here.
        warnings.simplefilter("ignore")
        with _opened(file) as hdus:
            hdus.readall()
            if isinstance(file, Location):
                _require_whole(file, hdus[-1])
            return _select(hdus, variable, partial(_stored, file), origin.name)


def from_astropy(thing: Any, variable: str | None) -> Source:
    """The source of an HDU, or of one in an HDUList."""
    if isinstance(thing, fits.HDUList):
        return _select(thing, variable, lambda _, hdu: _held(hdu), "the HDUList")
    if variable is None or variable.upper() != thing.name:
        refuse_variable(variable, "the HDU")
    return _select([thing], None, lambda _, hdu: _held(hdu), "the HDU")


@contextmanager
def _opened(file: Location | Packed) -> Iterator[Any]:
    mapped = isinstance(file, Location) and not file.remote
    with (
        file.open() as stream,
        fits.open(stream, memmap=mapped, do_not_scale_image_data=True) as hdus,
    ):
        yield hdus


def _require_whole(file: Location, last: Any) -> None:
    """Astropy passes over an extension whose header is cut short. Final padding may be absent."""
    place = last.fileinfo()
    end = place["datLoc"] + place["datSpan"]
    require_size(file.name, file.size, end - 2879)
    if file.read(end, end + 8) == b"XTENSION":
        raise SignalError(f"{file.name} is truncated or corrupt: its last header cannot be read.")


def _select(hdus: Any, wanted: str | None, opener: Callable[..., Source], where: str) -> Source:
    labels = [hdu.name.upper() for hdu in hdus]
    images, numbered = {}, {}
    for index, (hdu, label) in enumerate(zip(hdus, labels, strict=True)):
        if hdu.is_image and hdu.shape:
            name = label if label and labels.count(label) == 1 else f"{label}:{index}".lstrip(":")
            image = Variable(hdu.shape, np.dtype(float), partial(opener, index, hdu), hdu.header)
            images[name] = numbered[str(index)] = image
    if not images:
        kinds = ", ".join(type(hdu).__name__ for hdu in hdus)
        raise SignalError(
            f"There is no image in {where}: its HDUs ({kinds}) are empty or tables. "
            "To transform a column of a table, pass it as an array."
        )

    def find(name: str) -> Variable | None:
        return images.get(name.upper()) or numbered.get(name)

    _, image = choose(wanted, find, lambda: images, where)
    axes = _axes(image.attributes, len(image.shape))
    source = image.open()
    source.variable = next(name for name in images if images[name] is image)
    source.axes = axes
    return source


def _stored(file: Location | Packed, index: int, hdu: Any) -> Source:
    header = hdu.header
    source: Source
    if isinstance(hdu, fits.CompImageHDU):
        source = TileSource(file, index, hdu)
    else:
        dtype = np.dtype(_TYPES[header["BITPIX"]])
        source = contiguous(file, Placement.packed(hdu.fileinfo()["datLoc"], dtype, hdu.shape))
    source.encoding = _encoding(header, source.dtype, scaled=False)
    return source


def _held(hdu: Any) -> Source:
    """An HDU of the user's: its file, unless its data is in memory and may have been changed."""
    place = None if is_loaded(hdu) else hdu.fileinfo()
    path = getattr(place and place["file"], "name", None)
    if isinstance(path, str) and os.path.isfile(path) and not place["file"].compression:  # type: ignore[index]
        with _opened(file := Location(path)) as hdus:
            for index, twin in enumerate(hdus):
                if twin.fileinfo()["datLoc"] == hdu.fileinfo()["datLoc"]:
                    return _stored(file, index, twin)
    source = MemorySource(np.asanyarray(hdu.data))
    source.encoding = _encoding(hdu.header, source.dtype, scaled=is_scaled(hdu))
    return source


def _encoding(header: Any, dtype: np.dtype, scaled: bool) -> Encoding:
    """`scaled` says that Astropy has applied BSCALE and BZERO already."""
    scale, zero = float(header.get("BSCALE", 1)), header.get("BZERO", 0)
    blank = header.get("BLANK") if dtype.kind in "iu" else None
    missing = () if not isinstance(blank, int) else (blank + int(zero) if scaled else blank,)
    encoding = Encoding(missing=missing) if scaled else Encoding(scale, float(zero), missing)
    return PLAIN if encoding == PLAIN else encoding


def _axes(header: Any, dim: int) -> tuple[Axis, ...] | None:
    """FITS counts axes from 1, fastest first: the reverse of NumPy."""
    numbers = range(dim, 0, -1)
    kinds = {i: str(header.get(f"CTYPE{i}") or "").strip() for i in numbers}
    units = {
        i: str(header.get(f"CUNIT{i}") or "").strip() or "deg" * kinds[i].startswith(_CELESTIAL)
        for i in numbers
    }
    axes = []
    for axis, j in enumerate(numbers):
        # The step in each world coordinate i for one pixel along j.
        steps = {i: step for i in numbers if (step := _step(header, i, j, dim))}
        spacing = steps.get(j)
        if set(steps) - {j} and {units[i] for i in steps} == {units[j]}:  # a rotated image
            spacing = math.copysign(math.hypot(*steps.values()), spacing or 1)
        if kinds[j][4:8] in ("-LOG", "-TAB"):  # CDELT is not the step of such an axis
            spacing = None
        unique = kinds[j] and list(kinds.values()).count(kinds[j]) == 1
        axes.append(Axis(kinds[j] if unique else unnamed(axis).name, spacing, units[j]))
    return tuple(axes) if any(kinds.values()) or any(axis.spacing for axis in axes) else None


def _step(header: Any, i: int, j: int, dim: int) -> float:
    def number(key: str, default: float) -> float:
        try:
            return float(header.get(key, default))
        except (TypeError, ValueError):
            return default

    if any(f"CD{i}_{other}" in header for other in range(1, dim + 1)):
        return number(f"CD{i}_{j}", 0)
    has_matrix = f"PC{i}_{j}" in header
    return number(f"CDELT{i}", float(has_matrix)) * number(f"PC{i}_{j}", float(i == j))
