"""Which searches serve an array or a grid, from its size, its layout and the budget."""

import math
import sys
from functools import lru_cache

import numpy as np

from dsfft.core.errors import ArgumentError
from dsfft.core.goal import Goal
from dsfft.core.memory import fits, require_memory
from dsfft.sampling.strata import blind_spot, needed
from dsfft.signals.array import ArraySignal
from dsfft.signals.base import Signal
from dsfft.solvers.handover import Handover, Tally, Turn
from dsfft.solvers.search import Search

# An FFT of this many entries takes a few milliseconds, and a sparse search cannot save more.
SMALL_ARRAY = 2**17
# A fit to a subset of this many entries, or off the grid, takes about a second.
QUICK_FIT = 2**20
# A sparse search of a grid takes about this many samples, its check included.
TINY_GRID = 128
# "auto" reads no more entries than these for a dense FFT, and fits no larger grid to a subset
# or off the grid, which takes dozens of FFTs.
DENSE_LIMIT = 2**30
FIT_LIMIT = 2**24
# The default budget of a grid covers a quarter of this many points.
SUBSET_GRID = 2**22

# Times are in entries of an FFT on two or more axes (measured). One of a single axis takes 3 times
# as long, and one with a large prime factor 6 times.
_LONG_AXIS, _PRIME_AXIS = 3, 6
# An entry of a lattice, a round of lattices, and a search by boxes.
_ENTRY, _ROUND, _BOXES = 32, 5 * 2**14, 2**25
# Lattices on a compressible spectrum, and each of its modes in each round.
_TAIL, _TAIL_MODE = 2**22, 2**14
# A round of boxes takes about 200 for each pair of its modes. To save chunks, boxes may take ten
# times as long as reading and transforming all of them.
_PAIR = 200 / 10
# A fit around gaps takes this many FFTs.
_GAPS = 4
# A search that shows no sign of sparsity may take this share of the FFT's time. Lattices may always
# take these entries, about 2 ms, and these for each of k modes.
_DOUBT, _FEW_ENTRIES, _MODE_ENTRIES = 0.25, 2**13, 64
# Lattices fill in a few gaps quickly. Over this share they are slow, and misled by whole blocks.
_FEW_GAPS = 0.02
# Lattices are validated on 256 scattered entries, or more.
_LATTICE_BLIND_SPOT = blind_spot(256, math.inf)
# Tiny chunks are as good as entries, and small ones too if samples are very few.
_TINY_CHUNK, _SMALL_CHUNK_BYTES = 16, 2**18
# With more axes, a box of a few million entries is too short on each to part the peaks.
_BOX_AXES = 4
# Lattices spend a few times the samples to save rounds, unless the budget is under this.
_TIGHT_BUDGET = 2**15


def choose_array_search(signal: Signal, goal: Goal, method: str) -> Search:
    """The search for an `ArraySignal` or a `GridFunction`; `method` is "auto" or "dense"."""
    if method == "dense":
        _check_dense(signal, goal)
        return Handover(signal, goal, [Turn(_dense, borrows=True)])
    if not isinstance(signal, ArraySignal):
        return _for_grid(signal, goal)
    size, layout, (chunks, _) = signal.problem.size, signal.layout, signal.extent()
    chunk = math.prod(layout.chunks) if layout.medium == "chunked" else 1
    # So few samples make boxes too small, while lattices need one chunk for each at worst.
    sliver = _tight(goal) and chunk * layout.itemsize <= _SMALL_CHUNK_BYTES
    thorough = goal.blind_spot < _LATTICE_BLIND_SPOT
    small = size <= (QUICK_FIT if goal.off_grid else SMALL_ARRAY)
    # Where validation would take most of the chunks, the others may as well be read too.
    few = (chunk > 1 or thorough) and 2 * needed(goal.blind_spot, chunks or size) > (chunks or size)
    small |= size <= FIT_LIMIT and chunk > 1 and (few or _irregular(signal))
    if (small and _spare(signal, goal) >= 0) or (few and _whole(signal, goal)):
        turns = [Turn(_dense, borrows=True)]
    elif goal.off_grid or ((chunk > _TINY_CHUNK or thorough) and not sliver):
        turns = _for_chunks(signal, goal)
    else:
        turns = _for_entries(signal, goal)
    return Handover(signal, goal, turns)


def _for_grid(signal: Signal, goal: Goal) -> Search:
    """Every sample is costly, so more are taken only if lattices fail, or have taken many."""
    size, budget = signal.problem.size, goal.max_samples
    if size <= TINY_GRID:
        return _dense(signal, goal)
    if size > (FIT_LIMIT if budget and budget >= size else SUBSET_GRID):
        return _function(signal, goal)
    # On a small grid a subset gets more from few samples than lattices do, and uses theirs too.
    scarce = budget is not None and budget < size <= min(SMALL_ARRAY, 256 * budget)
    first = Turn(_function, (budget if budget and scarce else size) // 2)

    def allowed(tally: Tally) -> float:
        return math.inf if scarce or not tally.answered or tally.samples >= size // 8 else 0

    dense = Turn(_dense, allowed=allowed, borrows=True)
    return Handover(signal, goal, [first, dense, Turn(_function)])


def _for_entries(signal: ArraySignal, goal: Goal) -> list[Turn]:
    """Single entries are cheap, so time is the cost.

    Lattices are quickest on a sparse spectrum, and boxes on leakage and gaps. Each goes on only
    while it is likely to be quicker than the dense search that follows if both fail.
    """
    size, whole, spare = signal.problem.size, _whole(signal, goal), _spare(signal, goal)
    cap, budget = size // _ENTRY, goal.max_samples or sys.maxsize
    if whole and size <= FIT_LIMIT and 4 * (goal.k or 0) > cap:
        return [Turn(_dense, borrows=True)]  # lattices take at least 4 entries for each mode
    # A subset takes dozens of FFTs, so on a large grid it must have enough to work with.
    subset = spare >= 0 and size <= FIT_LIMIT and (size <= QUICK_FIT or 4 * budget >= cap)

    def for_lattices(tally: Tally) -> float:
        if tally.missing > _FEW_GAPS * tally.samples:
            return 0
        if not whole or not tally.samples:
            return math.inf
        fft = _fft_time(signal.shape)
        if tally.tail:
            return math.inf if _TAIL + _TAIL_MODE * tally.tail <= _DOUBT * fft else 0
        if tally.sparse:
            return math.inf
        entries = max(_DOUBT * fft / _ENTRY, _FEW_ENTRIES, _MODE_ENTRIES * (goal.k or 0))
        return max(0, entries - tally.rounds * _ROUND / _ENTRY)

    def for_boxes(tally: Tally) -> float:
        return math.inf if not whole or size * (_GAPS if tally.missing else 1) >= _BOXES else 0

    few_axes = len(signal.shape) - signal.shape.count(1) <= _BOX_AXES
    # Before boxes, lattices get enough for a clean spectrum of k modes. In a file each entry costs
    # a page, so there they get 16 MB and 64 pages a mode.
    first = min(2**17 + 512 * (goal.k or 512), cap)
    pages = 2**24 + 2**18 * (goal.k or 128) if signal.extent()[1] else sys.maxsize
    if not (whole or subset):
        samples = min(first, budget if budget < 2**17 else budget // 2)
        brief = Turn(
            _lattices, samples, min(pages, (goal.max_bytes or sys.maxsize) // 2), for_lattices
        )
        return [brief, *_for_chunks(signal, goal)] * few_axes + [Turn(_lattices)]
    spare = min(spare, signal.extent()[1] or spare)  # no more than a whole read again
    lattices = Turn(_lattices, min(cap, budget // 2), spare, for_lattices)
    turns = [lattices, _dense_turn(signal, goal), Turn(_lattices)]
    if few_axes and _GAPS * size >= _BOXES:
        brief = lattices._replace(samples=min(first, lattices.samples), bytes=min(pages, spare))
        turns[:0] = [brief, Turn(_boxes, min(size // 8, budget // 2), spare, for_boxes)]
    return turns


def _for_chunks(signal: ArraySignal, goal: Goal) -> list[Turn]:
    """Chunks are the cost. A dense search takes over those that boxes read, and reads the rest."""
    size, stored = signal.problem.size, signal.extent()[1]
    rationed = size <= FIT_LIMIT and (goal.max_bytes or stored) < stored
    if rationed or _whole(signal, goal):
        build = _raw_boxes if stored else _boxes
        first = Turn(build) if stored else Turn(build, size // 2)
        if not rationed:
            first = first._replace(allowed=lambda t: math.inf if _PAIR * t.pairs < size else 0)
        return [first, _dense_turn(signal, goal), Turn(build)]
    if size <= FIT_LIMIT and goal.max_samples:
        first = Turn(_boxes, goal.max_samples // 2, _spare(signal, goal))
        return [first, _dense_turn(signal, goal), Turn(_boxes)]
    return [Turn(_boxes)]


def _irregular(signal: ArraySignal) -> bool:
    """Whether chunks differ in length, so that boxes would straddle them and fetch them again."""
    grid = signal.source.grid
    lengths = map(grid.lengths, range(len(signal.shape))) if grid else ()
    return any(np.ndim(each) and (each[:-1] != each.max()).any() for each in lengths)


@lru_cache(maxsize=8)
def _fft_time(shape: tuple[int, ...]) -> int:
    rough = max(n // math.gcd(n, pow(2 * 3 * 5 * 7 * 11 * 13, 50, n)) for n in shape) > 2**7
    size = math.prod(shape)
    return size * (_PRIME_AXIS if rough else _LONG_AXIS if size == max(shape) else 1)


def _spare(signal: ArraySignal, goal: Goal) -> int:
    """The bytes that the budget leaves beside one read of the whole array; negative if none."""
    return (goal.max_bytes or sys.maxsize) - signal.extent()[1]


def _whole(signal: ArraySignal, goal: Goal) -> bool:
    """Whether "auto" may read every entry."""
    limit = min(goal.max_samples or DENSE_LIMIT, FIT_LIMIT if goal.off_grid else DENSE_LIMIT)
    if signal.problem.size > limit or _spare(signal, goal) < 0:
        return False
    return signal.problem.size <= FIT_LIMIT or _has_room(signal, goal, False)


def _has_room(signal: ArraySignal, goal: Goal, gaps: bool) -> bool:
    from dsfft.solvers.dense import dense_bytes

    return fits(dense_bytes(signal, goal, gaps))


def _tight(goal: Goal) -> bool:
    return goal.max_samples is not None and goal.max_samples < _TIGHT_BUDGET


def _dense_turn(signal: ArraySignal, goal: Goal) -> Turn:
    def allowed(tally: Tally) -> float:
        gaps = tally.missing > 0 or _spare(signal, goal) < 0
        return math.inf if _has_room(signal, goal, gaps) else 0

    return Turn(_dense, allowed=allowed, borrows=True)


def _function(signal: Signal, goal: Goal) -> Search:
    from dsfft.solvers.functions import FunctionSearch

    return FunctionSearch(signal.problem, goal)


def _lattices(signal: Signal, goal: Goal) -> Search:
    from dsfft.solvers.lattice import LatticeSearch

    assert isinstance(signal, ArraySignal)
    tight = _tight(goal) or _spare(signal, goal) < 0
    price = signal.cost if signal.extent()[1] else None
    tails = _DOUBT * _fft_time(signal.shape) > _TAIL or not _whole(signal, goal)
    return LatticeSearch(signal.problem, goal, signal.epsilon, not tight, price, tails=tails)


def _boxes(signal: Signal, goal: Goal, raw: bool = False) -> Search:
    from dsfft.solvers.blocks import BlockSearch

    assert isinstance(signal, ArraySignal)
    return BlockSearch(signal, goal, raw)


def _raw_boxes(signal: Signal, goal: Goal) -> Search:
    return _boxes(signal, goal, raw=True)


def _dense(signal: Signal, goal: Goal) -> Search:
    from dsfft.solvers.dense import DenseSearch

    return DenseSearch(signal, goal)


def _check_dense(signal: Signal, goal: Goal) -> None:
    from dsfft.solvers.dense import dense_bytes

    size, stored = signal.problem.size, signal.extent()[1]
    instead = 'use method="auto", which reads only a part.'
    if size >= 2**63:
        raise ArgumentError(
            f'This grid has about 2^{size.bit_length() - 1} points, too many for method="dense": '
            + instead
        )
    for name, limit, amount, unit in (
        ("max_samples", goal.max_samples, size, "entries"),
        ("max_bytes", goal.max_bytes, stored, "bytes"),
    ):
        if limit is not None and limit < amount:
            raise ArgumentError(
                f'method="dense" reads all {amount:,} {unit}, and {name} is {limit:,}. '
                f"Raise {name}, or {instead}"
            )
    what = f'method="dense" on {size:,} entries'
    require_memory(dense_bytes(signal, goal), what, instead.capitalize())
