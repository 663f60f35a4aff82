"""Which searches serve an array or a grid, from its size, its layout and the budget."""

import sys
from math import prod

from dsfft.core.errors import ArgumentError
from dsfft.core.goal import Goal
from dsfft.core.memory import fits, require_memory
from dsfft.signals.array import ArraySignal
from dsfft.signals.base import Signal
from dsfft.solvers.handover import Handover, Stage, Trace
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
# An entry that lines use, and a mode of a tail in each round, each take as long as this many
# entries of an FFT (measured).
ENTRY_COST = 32
MODE_COST = 2**14
# A search by boxes takes as long as an FFT of this many entries; a fit to gaps takes 4 FFTs.
BOXES_COST = 2**25
GAPS_COST = 4
# Lines fill in a few gaps quickly. Over this share they are slow, and misled by whole blocks.
FEW_GAPS = 0.02
# Boxes need several chunks, and as many again to check on. Tiny chunks are as good as entries.
FEW_CHUNKS = 16
TINY_CHUNK = 16
SMALL_CHUNK_BYTES = 2**18
# With more axes, a box of a few million entries is too short on each to part the peaks.
BOX_AXES = 4
# Lines spend a few times the samples to save rounds, unless the budget is under this.
TIGHT_BUDGET = 2**15


def choose_array_search(signal: Signal, goal: Goal, method: str) -> Search:
    """The search for an `ArraySignal` or a `GridFunction`; `method` is "auto" or "dense"."""
    if goal.off_grid and not isinstance(signal, ArraySignal):
        raise ArgumentError(
            "off_grid=True is for arrays. A GridFunction has whole frequencies: "
            "leave off_grid out, or sample the grid into an array."
        )
    if method == "dense":
        _check_dense(signal, goal)
        return _dense(signal, goal)
    if not isinstance(signal, ArraySignal):
        return _for_grid(signal, goal)
    size, layout = signal.problem.size, signal.layout
    if size <= (QUICK_FIT if goal.off_grid else SMALL_ARRAY) and _spare(signal, goal) >= 0:
        return _dense(signal, goal)
    chunk = prod(layout.chunks) if layout.medium == "chunked" else 1
    # So few samples make boxes too small, while lines need one chunk for each at worst.
    sliver = _tight(goal) and chunk * layout.itemsize <= SMALL_CHUNK_BYTES
    if goal.off_grid or (chunk > TINY_CHUNK and not sliver):
        return _for_chunks(signal, goal)
    return _for_entries(signal, goal)


def _for_grid(signal: Signal, goal: Goal) -> Search:
    """Every sample is costly, so more are taken only if lines fail, or have taken many."""
    size, budget = signal.problem.size, goal.max_samples
    if size <= TINY_GRID:
        return _dense(signal, goal)
    if size > (FIT_LIMIT if budget and budget >= size else SUBSET_GRID):
        return _lines(signal, goal)
    # On a small grid a subset gets more from few samples than lines do, and uses theirs too.
    scarce = budget is not None and budget < size <= min(SMALL_ARRAY, 256 * budget)
    first = Stage(_lines, (budget if budget and scarce else size) // 2)

    def wanted(trace: Trace) -> bool:
        return scarce or not trace.answered or trace.samples >= size // 8

    return Handover(
        signal, goal, [first, Stage(_dense, wanted=wanted, borrows=True), Stage(_lines)]
    )


def _for_entries(signal: ArraySignal, goal: Goal) -> Search:
    """Single entries are cheap, so time is the cost.

    Lines are quickest on a sparse spectrum, and boxes on leakage and gaps. Together they may take
    about as long as the dense search that follows if both fail.
    """
    size, whole = signal.problem.size, _whole(signal, goal)
    cap, budget = size // ENTRY_COST, goal.max_samples or sys.maxsize
    if whole and size <= FIT_LIMIT and 4 * (goal.k or 0) > cap:
        return _dense(signal, goal)  # lines take at least 4 entries for each mode
    spare = _spare(signal, goal)
    # A subset takes dozens of FFTs, so on a large grid it must have enough to work with.
    subset = spare >= 0 and size <= FIT_LIMIT and (size <= QUICK_FIT or 4 * budget >= cap)
    few_axes = len(signal.shape) - signal.shape.count(1) <= BOX_AXES
    # Before boxes, lines get enough for a clean spectrum of k modes. In a file each entry costs a
    # page, so there they get 16 MB and 64 pages a mode.
    first = 2**17 + 512 * (goal.k or 512)
    pages = 2**24 + 2**18 * (goal.k or 128) if signal.extent()[1] else sys.maxsize

    if not (whole or subset):
        if not few_axes:
            return Handover(signal, goal, [Stage(_lines)])
        samples = min(first, cap, budget if budget < 2**17 else budget // 2)
        lines = Stage(_lines, samples, min(pages, (goal.max_bytes or sys.maxsize) // 2), _few_gaps)
        return Handover(signal, goal, [lines, Stage(_boxes), Stage(_lines)])

    def suits_lines(trace: Trace) -> bool:
        return _few_gaps(trace) and not (whole and MODE_COST * trace.effort > size)

    def suits_boxes(trace: Trace) -> bool:
        return not whole or size * (GAPS_COST if trace.missing else 1) >= BOXES_COST

    spare = min(spare, signal.extent()[1] or spare)  # no more than a whole read again
    lines = Stage(_lines, min(cap, budget // 2), spare, suits_lines)
    stages = [lines, _dense_stage(signal, goal), Stage(_lines)]
    if few_axes and GAPS_COST * size >= BOXES_COST:
        boxes = Stage(_boxes, min(size // 8, budget // 2), spare, suits_boxes)
        stages[:0] = [
            Stage(_lines, min(first, lines.samples), min(pages, spare), suits_lines),
            boxes,
        ]
    return Handover(signal, goal, stages)


def _for_chunks(signal: ArraySignal, goal: Goal) -> Search:
    """Chunks are the cost. A failed search should add no more than half to a whole read."""
    size, spare = signal.problem.size, _spare(signal, goal)
    chunks, stored = signal.extent()
    fitted = size <= FIT_LIMIT and spare >= 0
    if fitted and signal.layout.medium == "chunked" and chunks < FEW_CHUNKS:
        return _dense(signal, goal)
    if _whole(signal, goal) and (fitted or not goal.off_grid):
        cap = size // 2
    elif fitted and goal.max_samples:
        cap = goal.max_samples // 2
    else:
        return _boxes(signal, goal)
    first = Stage(_boxes, cap, min(spare, stored // 2 or spare))
    return Handover(signal, goal, [first, _dense_stage(signal, goal), Stage(_boxes)])


def _spare(signal: ArraySignal, goal: Goal) -> int:
    """The bytes that the budget leaves beside one read of the whole array; negative if none.

    A large array is not read whole if that would leave too little to try a sparse search first.
    """
    stored = signal.extent()[1]
    spare = (goal.max_bytes or sys.maxsize) - stored
    return -1 if spare < stored // 8 and signal.problem.size > QUICK_FIT else spare


def _whole(signal: ArraySignal, goal: Goal) -> bool:
    """Whether "auto" may read every entry."""
    limit = min(goal.max_samples or DENSE_LIMIT, DENSE_LIMIT)
    return signal.problem.size <= limit and _spare(signal, goal) >= 0


def _tight(goal: Goal) -> bool:
    return goal.max_samples is not None and goal.max_samples < TIGHT_BUDGET


def _few_gaps(trace: Trace) -> bool:
    return trace.missing <= FEW_GAPS * trace.samples


def _dense_stage(signal: ArraySignal, goal: Goal) -> Stage:
    def wanted(trace: Trace) -> bool:
        from dsfft.solvers.dense import dense_bytes

        return fits(dense_bytes(signal, goal, gaps=trace.missing > 0))

    return Stage(_dense, wanted=wanted, borrows=True)


def _lines(signal: Signal, goal: Goal) -> Search:
    from dsfft.solvers.lattice import LatticeSearch

    if not isinstance(signal, ArraySignal):
        return LatticeSearch(signal.problem, goal)
    tight = _tight(goal) or _spare(signal, goal) < 0
    price = signal.cost if signal.extent()[1] else None
    return LatticeSearch(signal.problem, goal, signal.epsilon, cheap=not tight, price=price)


def _boxes(signal: Signal, goal: Goal) -> Search:
    from dsfft.solvers.blocks import BlockSearch

    assert isinstance(signal, ArraySignal)
    return BlockSearch(signal, goal)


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
    for name, limit, needed, unit in (
        ("max_samples", goal.max_samples, size, "entries"),
        ("max_bytes", goal.max_bytes, stored, "bytes"),
    ):
        if limit is not None and limit < needed:
            raise ArgumentError(
                f'method="dense" reads all {needed:,} {unit}, and {name} is {limit:,}. '
                f"Raise {name}, or {instead}"
            )
    what = f'method="dense" on {size:,} entries'
    require_memory(dense_bytes(signal, goal), what, instead.capitalize())
