"""The requests that a store can hold, by the name they have there."""

from dsfft.sampling.base import Request
from dsfft.sampling.blocks import Blocks
from dsfft.sampling.entries import Entries, Slab
from dsfft.sampling.lattice import Lattice
from dsfft.sampling.points import Points, Sums
from dsfft.sampling.segments import Segments

KINDS: dict[str, type[Request]] = {
    "boxes": Blocks,
    "lines": Lattice,
    "points": Points,
    "sums": Sums,
    "segments": Segments,
    "entries": Entries,
    "slab": Slab,
}
