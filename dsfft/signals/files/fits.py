"""FITS images: primary, in extensions, and tile-compressed."""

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
from dsfft.signals.files.chunked import ChunkedSource, Reader
from dsfft.signals.files.contiguous import Placement, contiguous, require_size
from dsfft.signals.files.encoding import Encoding
from dsfft.signals.files.grid import Box
from dsfft.signals.files.location import Location
from dsfft.signals.files.memory import MemorySource
from dsfft.signals.files.source import Handle, Source, TabularError
from dsfft.signals.files.streams import Packed
from dsfft.signals.files.variables import Variable, choose, listed, refuse_variable
from dsfft.signals.files.wcs import label

fits: Any = require("astropy.io.fits", "fits", "Reading FITS")

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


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
    """An image. A table, or one of its columns, is a choice too, but not an array."""
    titles = [hdu.name.upper() for hdu in hdus]
    images, numbered, tables = {}, {}, {}
    for index, (hdu, title) in enumerate(zip(hdus, titles, strict=True)):
        if hdu.is_image and hdu.shape:
            name = title if title and titles.count(title) == 1 else f"{title}:{index}".lstrip(":")
            image = Variable(hdu.shape, np.dtype(float), partial(opener, index, hdu), hdu.header)
            images[name] = numbered[str(index)] = image
        elif isinstance(hdu, fits.BinTableHDU | fits.TableHDU) and hdu.header["NAXIS2"] > 1:
            tables[index] = [name for name in hdu.columns.names if name]
    columns = {
        name: Variable((hdus[index].header["NAXIS2"],), np.dtype(float), lambda: NotImplemented)
        for index, names in tables.items()
        for name in names
        if name not in images
    }
    choices = {**images, **columns}
    if not choices:
        kinds = ", ".join(type(hdu).__name__ for hdu in hdus)
        raise SignalError(f"There is no image or table in {where}: its HDUs ({kinds}) are empty.")

    def find(name: str) -> Variable | None:
        return images.get(name.upper()) or numbered.get(name)

    for index, names in tables.items():
        column = next((name for name in names if name.upper() == (wanted or "").upper()), None)
        if wanted is None:
            # A light curve comes before the image of its aperture.
            first = all(index < int(number) for number in numbered)
            chosen = not images or (first and "TIME" in map(str.upper, names))
        else:
            chosen = not find(wanted) and bool(
                column or wanted.upper() in (titles[index], str(index))
            )
        if chosen:
            raise TabularError(
                f"The data of {where} is a table, which dsfft.Table reads. The file holds: "
                f"{listed({name: choice.shape for name, choice in choices.items()})}.",
                y=column,
                extension=index,
            )
    # Tables that follow a primary image describe it.
    is_primary = wanted is None and list(numbered) == ["0"]
    _, image = choose("0" if is_primary else wanted, find, lambda: choices, where)
    source = image.open()
    source.variable = next(name for name in images if images[name] is image)
    label(source, image.attributes, hdus[0].header)
    if is_primary and columns:
        some = ", ".join(list(columns)[:10])
        source.doubts += (
            f"The primary image was read. The file also has the columns {some}: pick one with "
            "variable= (or --variable).",
        )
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
    return Encoding(missing=missing) if scaled else Encoding(scale, float(zero), missing)
