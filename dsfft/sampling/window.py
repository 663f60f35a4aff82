"""What a box of an array sees of a tone: its phase, and its leakage over the box's bins."""

from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from itertools import combinations, product

import numpy as np
import scipy.fft

from dsfft.bases.leakage import dirichlet
from dsfft.sampling.fold import TONE_BLOCK, Fold, divide

# The noise floor is measured in at most this many zones of the spectrum, on this many bins each.
_ZONES = 256
_ZONE_BINS = 256
# Entries of a (bins, tones) kernel that stay in cache: 256 kB.
_CACHED = 2**14


@dataclass(frozen=True)
class Window(Fold):
    """Boxes of one shape in an array. A bin is a flat index into the full FFT of a box."""

    #: The axes along which tones have whole frequencies.
    whole: tuple[int, ...] = ()

    @cached_property
    def fractional(self) -> np.ndarray:
        """(dim,) whether a frequency can lie between whole numbers."""
        return (self.lengths > 1) & ~np.isin(np.arange(len(self.shape)), self.whole)

    @cached_property
    def stencil(self) -> np.ndarray:
        """The (bins, dim) steps to the bins that hold most of a tone, the null step first."""
        axes = np.flatnonzero(self.sides > 1)
        # The whole cube of neighbours would grow as 3^dim, and its corners hold little.
        depth = 3 if len(axes) <= 3 else 2 if len(axes) <= 5 else 1
        steps = []
        for count in range(depth + 1):
            for chosen in combinations(axes, count):
                for signs in product(*[(1, -1) if self.shape[i] > 2 else (1,) for i in chosen]):
                    steps.append(np.zeros(len(self.shape), np.int64))
                    steps[-1][list(chosen)] = signs
        return np.array(steps)

    def pin(self, frequencies: np.ndarray, radius: float) -> np.ndarray:
        """The frequencies, with real tones within `radius` of their conjugates moved onto them.

        Along the `whole` axes they are rounded.
        """
        frequencies = np.where(self.fractional, frequencies, np.rint(frequencies))
        near = self.real & (np.abs(self.wrap(2 * frequencies)) < radius).all(-1, keepdims=True)
        return np.where(near, np.rint(2 * frequencies) / 2, frequencies)

    def both_signs(
        self, frequencies: np.ndarray, amplitudes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The modes of some tones: for real data, with their conjugates."""
        if not self.real:
            return self.wrap(frequencies), amplitudes
        paired = self.modes(frequencies) == 2
        return (
            self.wrap(np.vstack([frequencies, -frequencies[paired]])),
            np.r_[np.where(paired, amplitudes, 2 * amplitudes.real), amplitudes[paired].conj()],
        )

    def places(self, bins: np.ndarray) -> np.ndarray:
        """The (..., dim) indices of bins."""
        return bins[..., None] // self._strides % self.sides

    def bins(self, places: np.ndarray) -> np.ndarray:
        """The bins at (..., dim) indices, which wrap."""
        return places % self.sides @ self._strides

    def around(self, bins: np.ndarray) -> np.ndarray:
        """The (..., stencil) bins around some bins."""
        return self.bins(self.places(bins)[..., None, :] + self.stencil)

    def mirror(self, bins: np.ndarray) -> np.ndarray:
        return self.bins(-self.places(bins))

    def leaders(self, bins: np.ndarray) -> np.ndarray:
        """The distinct bins, sorted; for real data, one of each ± pair."""
        return np.unique(np.minimum(bins, self.mirror(bins)) if self.real else bins)

    def nearest(self, frequencies: np.ndarray) -> np.ndarray:
        """The bins of (..., dim) frequencies."""
        return self.bins(np.rint(frequencies * (self.sides / self.lengths)).astype(np.int64))

    def distances(self, rows: np.ndarray, columns: np.ndarray, axis: int) -> np.ndarray:
        """The (rows, columns) distances along an axis between positions in the box's spectrum."""
        side = self.shape[axis]
        apart = np.abs(rows[:, axis, None] % side - columns[:, axis] % side)
        return np.minimum(apart, side - apart)

    def response(
        self, frequencies: np.ndarray, places: np.ndarray, axis: int, nudge: float = 0.0
    ) -> np.ndarray:
        """One axis's factor in what tones, moved by `nudge` bins, give to the bins at `places`."""
        side, length = self.shape[axis], self.array[axis]
        whole = np.rint(frequencies)
        centre, rest = divide(whole.astype(np.int64), np.int64(side), length)
        fraction = (rest + (frequencies - whole) * side) / length
        return dirichlet(fraction + nudge, side, centre - places)

    def leakage(
        self, frequencies: np.ndarray, amplitudes: np.ndarray, bins: np.ndarray
    ) -> np.ndarray:
        """The (boxes, bins) values of tones with (boxes, tones) amplitudes, without conjugates."""
        values = np.zeros((len(amplitudes), len(bins)), np.complex128)
        places = self.places(bins)
        for first in range(0, len(frequencies), TONE_BLOCK):
            tones = slice(first, first + TONE_BLOCK)
            tables = []
            for axis in np.flatnonzero(self.sides > 1).tolist() or [0]:
                distinct, index = np.unique(places[:, axis], return_inverse=True)
                table = self.response(frequencies[tones, axis], distinct[:, None], axis)
                tables.append((table, index))
            step = _CACHED // table.shape[1]
            for top in range(0, len(bins), step):
                rows = slice(top, top + step)
                kernel = reduce(np.multiply, (table[index[rows]] for table, index in tables))
                values[:, rows] += amplitudes[:, tones] @ kernel.T
        return values

    def transform(self, values: np.ndarray) -> np.ndarray:
        """The flat DFT coefficients of a box; for real data, the half that `slots` indexes."""
        transform = scipy.fft.rfftn if self.real else scipy.fft.fftn
        return transform(values, norm="forward").reshape(-1)

    def slots(self, bins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where `transform` keeps some bins, and whether it keeps their conjugates there."""
        if not self.real:
            return bins, np.zeros(bins.shape, bool)
        last = self.shape[-1]
        flipped = bins % last > last // 2
        bins = np.where(flipped, self.mirror(bins), bins)
        return bins // last * (last // 2 + 1) + bins % last, flipped

    def from_slots(self, slots: np.ndarray) -> np.ndarray:
        kept = self.shape[-1] // 2 + 1 if self.real else self.shape[-1]
        return slots // kept * self.shape[-1] + slots % kept

    def pick(self, spectrum: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """The values in some bins of what `transform` returned."""
        slots, flipped = self.slots(bins)
        return np.where(flipped, spectrum[slots].conj(), spectrum[slots])

    @cached_property
    def zone_counts(self) -> np.ndarray:
        """Into how many zones each axis of the spectrum is cut."""
        counts = np.ones_like(self.sides)
        while 2 * counts.prod() <= min(_ZONES, self.size // _ZONE_BINS):
            counts[np.argmax(self.sides / counts)] *= 2
        return counts

    def zones(self, bins: np.ndarray) -> np.ndarray:
        """The zones that hold some bins. The first is centred on zero, where red noise peaks."""
        shifted = (self.places(bins) + self.sides // (2 * self.zone_counts)) % self.sides
        index = shifted * self.zone_counts // self.sides
        return index @ (self.zone_counts.prod() // np.cumprod(self.zone_counts))

    @cached_property
    def zone_slots(self) -> np.ndarray:
        """A (zones, n) sample of the slots in each zone."""
        counts, widths = self.zone_counts, self.sides // self.zone_counts
        inside = scatter(int(widths.prod()), _ZONE_BINS)
        steps = np.stack(np.unravel_index(inside, tuple(widths)), axis=1)
        index = np.stack(np.unravel_index(np.arange(counts.prod()), tuple(counts)), axis=1)
        corners = -(-index * self.sides // counts) - self.sides // (2 * counts)
        return self.slots(self.bins(corners[:, None] + steps))[0]


#: Windows are shared, so that their tables are built once in each process.
window_of = lru_cache(maxsize=8)(Window)


def scatter(size: int, count: int, seed: int | list[int] = 0) -> np.ndarray:
    """At most `count` distinct indices below `size`, the same each time and with no pattern."""
    return np.random.default_rng(seed).choice(size, min(size, count), replace=False)
