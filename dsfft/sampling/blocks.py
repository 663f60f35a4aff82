"""Boxes of an array, each reduced where it is read to a few bins and peaks."""

import math
import os
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from dsfft.core.cost import Cost
from dsfft.numerics.least_squares import sum_of_squares
from dsfft.sampling.base import Request
from dsfft.sampling.entries import Slab
from dsfft.sampling.gaps import fill_gaps
from dsfft.sampling.peaks import find_peaks, power_of, taper, zone_floors
from dsfft.sampling.window import Window, scatter, window_of

if TYPE_CHECKING:
    from dsfft.signals.array import ArraySignal
    from dsfft.signals.base import Signal

# Raw entries sent back from each box, on which any later fit can be tried.
_PROBES = 32
# Boxes that are fetched while another is reduced.
_READ_AHEAD = 3
_REDUCERS = min(4, os.cpu_count() or 1)
# A residual this small beside the data is rounding: it has no tones to continue through gaps.
_ROUNDING = 1e-14


class BoxReports(NamedTuple):
    """What boxes report, one row each. The residual is the data less the tones of the request.

    Attributes:
        count: the measured entries.
        energy, error: the sums over them of |data|² and |residual|².
        doubt: the power of the error that gaps leave in a bin; infinite if the bins are of no use.
        floors: (boxes, zones) the power of noise in a bin.
        peaks, heights: (boxes, n) the bins and powers of its peaks, when tapered; 0 pads heights.
        spots, probes: (boxes, n) flat indices into the box, padded by −1, and the data there.
        values: (boxes, bins) the DFT of the residual in the bins of the request.
    """

    count: np.ndarray  # type: ignore[assignment]
    energy: np.ndarray
    error: np.ndarray
    doubt: np.ndarray
    floors: np.ndarray
    peaks: np.ndarray
    heights: np.ndarray
    spots: np.ndarray
    probes: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Blocks(Request):
    """Boxes of one shape at (boxes, dim) origins. Past the array's edge a box has gaps.

    Attributes:
        spread: how many of the boxes, from the first, were drawn from the whole array.
        frequencies, amplitudes: the tones found so far, which are subtracted.
        bins: the bins to return.
        peaks: the most peaks that a box returns.
    """

    shape: tuple[int, ...]
    origins: np.ndarray
    spread: int
    frequencies: np.ndarray
    amplitudes: np.ndarray
    bins: np.ndarray
    peaks: int

    @property
    def size(self) -> int:
        return len(self.origins)

    @property
    def validates(self) -> bool:
        """Whether the boxes only test the tones: no bins are asked of them."""
        return bool(self.spread) and not len(self.bins)

    def cost(self, signal: "Signal") -> Cost:
        total = Cost()
        for origin in self.origins:
            total = total.plus(cast("ArraySignal", signal).box_cost(slices(origin, self.shape)))
        return total

    def measure(self, signal: "Signal", start: int, stop: int) -> np.ndarray:
        array = cast("ArraySignal", signal)
        window = window_of(array.shape, tuple(self.shape), array.dtype.kind != "c")
        origins = self.origins[start:stop]
        boxes = zip(origins, self._fetch(array, origins), strict=True)
        return np.stack([self._reduce(window, origin, data) for origin, data in boxes])

    def unpack(self, window: Window, rows: np.ndarray) -> BoxReports:
        """The reports in the rows that `measure` returned."""
        widths = [4, len(window.zone_slots), self.peaks, self.peaks, _PROBES, 2 * _PROBES]
        totals, floors, peaks, heights, spots, *pairs = np.split(rows, np.cumsum(widths), axis=1)
        probes, values = (np.ascontiguousarray(part).view(np.complex128) for part in pairs)
        count, energy, error, doubt = totals.T
        peaks, spots = peaks.astype(np.int64), spots.astype(np.int64)
        return BoxReports(
            count, energy, error, doubt, floors, peaks, heights, spots, probes, values
        )

    def _fetch(self, array: "ArraySignal", origins: np.ndarray) -> Iterator[np.ndarray]:
        # A source that reads one chunk at a time may be tied to this thread.
        if len(origins) == 1 or getattr(array.source, "concurrency", 1) == 1:
            yield from (array.read(slices(origin, self.shape)) for origin in origins)
            return
        with ThreadPoolExecutor(_READ_AHEAD, "dsfft-box") as pool:
            reads: deque[Future[np.ndarray]] = deque()
            for origin in origins:
                reads.append(pool.submit(array.read, slices(origin, self.shape)))
                if len(reads) > _READ_AHEAD:
                    yield reads.popleft().result()
            while reads:
                yield reads.popleft().result()

    def _reduce(self, window: Window, origin: np.ndarray, data: np.ndarray) -> np.ndarray:
        residual = _filled(data, window.shape)
        residual = residual.astype(np.float64 if window.real else np.complex128, order="C")
        count, gaps = window.size, None
        seed = origin.tolist() if self.validates else 0  # format 1 fixes the places of the others
        spots = scatter(count, _PROBES, seed)
        if math.isnan(energy := sum_of_squares(residual)):
            gaps = np.isnan(residual)
            residual[gaps] = 0
            measured = np.flatnonzero(~gaps)
            count, energy = len(measured), sum_of_squares(residual)
            spots = measured[scatter(count, _PROBES, seed)]
        probes = residual.reshape(-1)[spots].astype(np.complex128)
        if len(self.amplitudes):
            phases = window.phases(self.frequencies, origin[None])[0]
            residual -= window.render(self.frequencies, self.amplitudes * phases)
        doubt, exposure = 0.0, 1.0
        if gaps is not None:
            residual[gaps] = 0
            exposure = float((np.square(taper(window)) * ~gaps).sum()) / max(1, count)
        error = sum_of_squares(residual)
        # The taper hides a sliver along the box's edge, which is then good only as a check.
        if exposure < 0.25:
            residual[...], doubt, exposure = 0, math.inf, 1.0
        elif gaps is not None and error > _ROUNDING**2 * energy and not self.validates:
            residual, doubt = fill_gaps(window, residual, ~gaps)
        values = np.zeros(0, np.complex128)
        if len(self.bins):
            values = window.pick(window.transform(residual), self.bins)

        # Single precision is enough to find peaks: what they hide shows once they are subtracted.
        scale = math.sqrt(error / max(1, count)) or 1.0
        residual *= 1 / scale
        tapered = residual.astype(np.float32 if window.real else np.complex64)
        tapered *= taper(window)
        power, unit = power_of(window, tapered), scale**2 / exposure
        floors = zone_floors(window, power)
        limits = np.maximum(floors, max(float(np.median(floors)), doubt / unit, 1e-14))
        peaks, heights = find_peaks(window, power, limits, self.peaks)
        parts = [
            [count, energy, error, doubt],
            floors * unit,
            _padded(peaks, self.peaks, 0),
            _padded(heights * unit, self.peaks, 0),
            _padded(spots, _PROBES, -1),
            _padded(probes, _PROBES, 0).view(np.float64),
            values.view(np.float64),
        ]
        return np.concatenate(parts, dtype=np.float64)


@dataclass(frozen=True, eq=False)
class RawBlocks(Blocks):
    """Boxes whose rows are their entries, padded with NaN, and which `unpack` reduces.

    A search whose chunks may yet be needed whole asks for these, so that none is read twice.
    """

    def measure(self, signal: "Signal", start: int, stop: int) -> np.ndarray:
        boxes = self._fetch(cast("ArraySignal", signal), self.origins[start:stop])
        return np.stack([_filled(data, self.shape).reshape(-1) for data in boxes])

    def unpack(self, window: Window, rows: np.ndarray) -> BoxReports:
        reduce = partial(self._reduce, window_of(window.array, window.shape, window.real))
        with ThreadPoolExecutor(_REDUCERS, "dsfft-reduce") as pool:
            reduced = list(pool.map(reduce, self.origins, rows.reshape(-1, *self.shape)))
        return super().unpack(window, np.stack(reduced))

    def slabs(self, array: tuple[int, ...], rows: np.ndarray) -> list[tuple[Slab, np.ndarray]]:
        """Each box's place and entries, up to the edge of an array of this shape."""
        ends = np.minimum(self.origins + self.shape, array)
        return [
            (Slab(tuple(at.tolist()), tuple(end.tolist())), data[tuple(map(slice, end - at))])
            for at, end, data in zip(self.origins, ends, rows.reshape(-1, *self.shape), strict=True)
        ]


def slices(origin: np.ndarray, shape: tuple[int, ...]) -> tuple[slice, ...]:
    """The box of this shape at an origin."""
    return tuple(slice(at, at + side) for at, side in zip(origin.tolist(), shape, strict=True))


def _filled(data: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A box that the array's edge cuts short, with gaps for the residual."""
    beyond = [(0, side - n) for side, n in zip(shape, data.shape, strict=True)]
    return np.pad(data, beyond, constant_values=np.nan) if np.any(beyond) else data


def _padded(values: np.ndarray, length: int, fill: int) -> np.ndarray:
    return np.concatenate([values, np.full(length - len(values), fill, values.dtype)])
