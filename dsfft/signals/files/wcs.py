"""The axes of a FITS image, from its world coordinate system as Astropy reads it."""

import math
import re
import warnings
from typing import Any

import numpy as np

from dsfft.signals.files.axes import held, standard
from dsfft.signals.files.grid import Box
from dsfft.signals.files.lazy import LazySource
from dsfft.signals.files.source import Source, unnamed

_CARD = re.compile(r"(CTYPE|CDELT)\d+|(CD|PC)\d+_\d+|(CD|PC)\d{6}")
_TIME_SCALES = ("TIME", "UTC", "TAI", "TT", "TDB", "TCB", "TCG", "GPS", "UT1")


def label(source: Source, header: Any, primary: Any) -> None:
    """Give an image its axes' names, steps and coordinates, and the time of its exposure."""
    coordinates = {}
    if any(map(_CARD.fullmatch, header)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about each card that Astropy mends
            try:
                coordinates = _label_axes(source, header)
            except (ValueError, KeyError, MemoryError) as error:  # wcslib's, for a bad header
                source.dims, source.steps = (), {}
                reason = str(error).strip().rpartition("\n")[2].rstrip(".")
                source.doubts += (
                    f"The header's world coordinates cannot be read ({reason}), so frequencies "
                    "are per pixel.",
                )
    if (time := _exposure(header) or _exposure(primary)) is not None:
        coordinates.setdefault("time", time)
    source.coordinates = coordinates
    if unit := str(header.get("BUNIT") or "").strip():
        source.attributes = {"units": unit}


def _label_axes(source: Source, header: Any) -> dict[str, Source]:
    from astropy.wcs import WCS

    dim = len(source.shape)
    # FITS counts axes from 1, fastest first: the reverse of NumPy.
    kinds = [str(header.get(f"CTYPE{i + 1}") or "").strip() for i in range(dim)]
    given = [str(header.get(f"CUNIT{i + 1}") or "").strip() for i in range(dim)]
    plain = header.copy()
    sky = [_is_celestial(kind) for kind in kinds]
    for i, kind in enumerate(kinds):
        if not sky[i] or sum(sky) != 2 or kind[4:8] == "-TAB":
            # Taken as linear and without a unit, which wcslib would convert to SI or refuse.
            plain.remove(f"CUNIT{i + 1}", ignore_missing=True)
            plain.remove(f"CTYPE{i + 1}", ignore_missing=True)
    wcs = WCS(plain)
    if wcs.naxis < dim:
        plain["WCSAXES"] = dim
        wcs = WCS(plain)
    matrix = wcs.pixel_scale_matrix[:dim, :dim]
    units = ["deg" if f"CTYPE{i + 1}" in plain else given[i] or "deg" * sky[i] for i in range(dim)]
    names = [
        kind if kind and kinds.count(kind) == 1 else unnamed(dim - 1 - i)
        for i, kind in enumerate(kinds)
    ]
    source.dims, steps = tuple(names[::-1]), {}
    coordinates: dict[str, Source] = {}
    for j, name in enumerate(names):
        # The step in each world coordinate for one pixel along j.
        moved = np.flatnonzero(matrix[:, j])
        spacing: float | None = float(matrix[j, j])
        if {units[i] for i in moved} == {units[j]}:  # an image may be rotated
            spacing = math.copysign(math.hypot(*matrix[:, j]), matrix[j, j] or 1)
        declared = re.compile(rf"CDELT{j + 1}|(CD|PC)({j + 1}_\d+|{j + 1:03}\d{{3}})")
        if not any(map(declared.fullmatch, header)):
            spacing = None
        elif kinds[j][4:8] in ("-LOG", "-TAB") or (j == 0 and header.get("DC-FLAG") == 1):
            spacing = None
            source.doubts += (
                f"The axis {name!r} is logarithmic or tabulated, so it goes by index and has no "
                "physical frequency.",
            )
        steps[name] = (spacing or None, units[j])
        if spacing:
            pixels = np.flatnonzero(wcs.axis_correlation_matrix[j, :dim])[::-1].tolist()
            world = _World(wcs, j, pixels, [source.shape[dim - 1 - i] for i in pixels])
            coordinate = LazySource(world, None, 1)
            coordinate.dims = tuple(names[i] for i in pixels)
            coordinate.attributes = _attributes(header, kinds[j], units[j])
            key = name if coordinate.dims == (name,) else name.split("-")[0].lower() + "_world"
            coordinates[key] = coordinate
    source.steps = steps
    return coordinates


def _is_celestial(kind: str) -> bool:
    return bool(re.match(r"(RA--|DEC-|.LON|.LAT|..LN|..LT)(-|$)|(RA|DEC)$", kind))


def _attributes(header: Any, kind: str, unit: str) -> dict[str, str]:
    if kind.upper() not in _TIME_SCALES:
        return {"units": unit}
    unit = unit or str(header.get("TIMEUNIT", "s"))
    epoch = header.get("DATEREF")
    if epoch is None and ("MJDREF" in header or "MJDREFI" in header):
        days = header.get("MJDREF", header.get("MJDREFI", 0) + header.get("MJDREFF", 0))
        epoch = np.datetime64("1858-11-17") + np.timedelta64(round(days * 86400e6), "us")
    word = {"s": "seconds", "d": "days", "h": "hours", "min": "minutes"}.get(unit, unit)
    return {"units": unit if epoch is None else f"{word} since {epoch}", "axis": "T"}


class _World:
    """One world coordinate over the pixel axes on which it depends, computed when it is sliced."""

    dtype = np.dtype(float)

    def __init__(self, wcs: Any, axis: int, pixels: list[int], shape: list[int]) -> None:
        self._wcs, self._axis, self._pixels, self.shape = wcs, axis, pixels, tuple(shape)

    def __getitem__(self, box: Box) -> np.ndarray:
        indices = np.mgrid[box]
        points = np.zeros((indices[0].size, self._wcs.naxis))
        points[:, self._pixels] = indices.reshape(len(box), -1).T
        return self._wcs.wcs_pix2world(points, 0)[:, self._axis].reshape(indices.shape[1:])


def _exposure(header: Any) -> Source | None:
    """When an image was taken, by which the frames of a series are put in order."""
    date = str(header.get("DATE-OBS") or "").strip()
    if "T" not in date and (clock := header.get("TIME-OBS")):
        date = f"{date}T{clock}"
    # MJD-OBS is often rounded to a second or more, but is better than a bare day.
    if "T" not in date and isinstance(days := header.get("MJD-OBS"), int | float):
        return held(float(days), (), {"units": "days since 1858-11-17"})
    if re.match(r"\d{4}-\d\d-\d\d", date):
        unit = {"units": "s" if "T" in date else "days"}
        try:
            return standard("time", held(np.datetime64(date.rstrip("Z"), "us"), (), unit))
        except ValueError:
            pass
    return None
