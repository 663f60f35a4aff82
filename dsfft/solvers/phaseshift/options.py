"""The settings of the paper's method, and its bound on the worst case."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from dsfft.core.errors import ArgumentError, ArgumentTypeError
from dsfft.core.goal import MAX_MODES, finite_number, whole_number

# The unwrapped bandwidth of the paper's experiment: blocks of five axes at N = 20.
PAPER_WIDTH = 20**5


@dataclass(frozen=True)
class PhaseShift:
    """The paper's algorithm, as a `method` for `transform`.

    Attributes:
        blocks: the axes that are unwrapped into one frequency (d₁). 1 is parallel projection and
            `dim` is full unwrapping. The last block takes what is left. A list gives each block's
            size. "auto" fills each block up to the paper's bandwidth, 20^5.
        oversampling: bins for each mode still missing (c).
        tilt: "auto" tilts the lines when the axes stall, True from the start and False never.
            A Pythagorean triple (a, b, c) tilts them from the start, by tan θ = a/b.
        shuffle: deal the axes to the blocks at random, and again if the search stalls.
    """

    blocks: int | Sequence[int] | Literal["auto"] = "auto"
    oversampling: float = 5
    tilt: Literal["auto"] | bool | tuple[int, int, int] = "auto"
    shuffle: bool = False

    def __post_init__(self) -> None:
        oversampling = finite_number("oversampling", self.oversampling)
        if oversampling < 1:
            raise ArgumentError(f"oversampling must be at least 1, not {self.oversampling!r}.")
        if not isinstance(self.shuffle, bool | np.bool_):
            raise ArgumentTypeError(f"shuffle must be True or False, not {self.shuffle!r}.")
        # One spelling for each setting, since a store knows its method by the repr.
        vars(self).update(
            blocks=_blocks(self.blocks),
            oversampling=int(oversampling) if oversampling.is_integer() else oversampling,
            tilt=_tilt(self.tilt),
            shuffle=bool(self.shuffle),
        )

    def worst_case_bound(self, shape: Sequence[int], k: int) -> float:
        """The paper's bound on the probability that k random modes stall every axis.

        `shape` is the bandwidth of each axis. The bound is 1 − Π (1 − j/τ) over j < k, where τ is
        the size of the band over the sum of the blocks' bandwidths. It holds for two blocks; with
        more, it covers only stalls in which two modes differ in a single block.
        """
        k = whole_number("k", k, 1, MAX_MODES)
        if not isinstance(shape, Iterable) or not len(shape):
            raise ArgumentTypeError(f"shape must list the bandwidth of each axis, not {shape!r}.")
        shape = [whole_number("bandwidth", n, 1) for n in shape]
        starts = np.cumsum([0, *self._sizes(shape)])[:-1]
        if len(starts) == 1:
            return 0.0  # full unwrapping is one-to-one
        logs = np.add.reduceat([math.log(n) for n in shape], starts)
        share = float(np.exp(logs - logs.sum()).sum())  # 1/τ
        pairs = k * (k - 1) / 2
        if (k - 1) * share >= 1 or pairs * share > 40:  # exp(-40) is below rounding
            return 1.0
        if k > 10**6:  # then j/τ < 1e-4, and two terms of the logarithm's series are enough
            return -math.expm1(-pairs * share * (1 + (2 * k - 1) * share / 6))
        return abs(math.expm1(np.log1p(-np.arange(k) * share).sum()))

    def _sizes(self, shape: Sequence[int], width: int = PAPER_WIDTH) -> list[int]:
        """The number of axes in each block. `width` bounds the bandwidth of an "auto" block."""
        dim = len(shape)
        if isinstance(self.blocks, int):
            return [min(self.blocks, dim - first) for first in range(0, dim, self.blocks)]
        if not isinstance(self.blocks, str):
            if sum(self.blocks) != dim:
                raise ArgumentError(
                    f"The sizes in blocks add up to {sum(self.blocks)}, but dim is {dim}."
                )
            return list(self.blocks)
        sizes: list[int] = []
        filled = 1
        for n in shape:
            if sizes and filled * n <= width:
                sizes[-1], filled = sizes[-1] + 1, filled * n
            else:
                sizes.append(1)
                filled = n
        return sizes


def _blocks(value: Any) -> int | tuple[int, ...] | str:
    if value is None or value is ... or (isinstance(value, str) and value == "auto"):
        return "auto"
    if isinstance(value, str):
        raise ArgumentError(f'blocks must be "auto", a size or a list of sizes, not {value!r}.')
    if isinstance(value, Iterable):
        return tuple(whole_number("each size in blocks", size, 1) for size in value)
    return whole_number("blocks", value, 1)


def _tilt(value: Any) -> str | bool | tuple[int, ...]:
    if value is None or isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str) and value == "auto":
        return value
    if isinstance(value, Iterable) and not isinstance(value, str):
        triple = tuple(whole_number("each number in tilt", side, 1) for side in value)
        if len(triple) == 3 and triple[0] ** 2 + triple[1] ** 2 == triple[2] ** 2:
            return triple
    raise ArgumentError(
        f'tilt must be "auto", True, False or a Pythagorean triple like (3, 4, 5), not {value!r}.'
    )
