"""What sampling costs."""

from typing import NamedTuple


class Cost(NamedTuple):
    """Points or entries used, and the chunks and uncompressed bytes fetched for them."""

    samples: int = 0
    chunks: int = 0
    bytes: int = 0

    def plus(self, other: "Cost") -> "Cost":
        return Cost(self[0] + other[0], self[1] + other[1], self[2] + other[2])
