"""Random lattices: prime rank-1 ones for a function, and subgroups or windows of a grid."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dsfft.core.problem import UNIT, Problem
from dsfft.sampling.lattice import WINDOW_POINTS, Lattice
from dsfft.sampling.primes import next_prime
from dsfft.sampling.shifts import Shifts
from dsfft.sampling.subgroups import Group, group_of

# A mode spreads over a window's bins, so this many of them do the work of one plain bin.
WINDOW_SPREAD = 3


class Aim(NamedTuple):
    """What a grid's lattice must part. A small subgroup parts nothing modulo more than its order.

    Attributes:
        universal: any two frequencies.
        contested: a (dim,) mask of the only axes on which the modes differ. The subgroup is shaped
            after those, as a long cycle gives few bins to short axes.
        modulus: frequencies modulo this, with all the bins. It overrides the others.
        whole: all frequencies that differ on the contested axes, whatever bins that takes.
    """

    universal: bool = False
    contested: np.ndarray | None = None
    modulus: int | None = None
    whole: bool = False


def draw_lattice(
    problem: Problem,
    bins: int,
    earlier: Sequence[Lattice],
    rng: np.random.Generator,
    shifts: Shifts | None = None,
    aim: Aim | None = None,
) -> Lattice:
    """A lattice of about `bins` bins, which parts the modes in another way than `earlier` ones."""
    code = shifts or ()
    if problem.continuous:
        prime = _unused_prime(bins, {lattice.orders[0] for lattice in earlier})
        # A zero would hide an axis, and with few axes that is most of the frequency.
        generator = rng.integers(1 if problem.dim == 1 or prime > 64 else 0, prime, problem.dim)
        if not generator.any():
            generator[rng.integers(problem.dim)] = 1
        origin = rng.integers(UNIT, size=problem.dim)
        return Lattice((prime,), generator[None], origin, None, False, *code)

    universal, contested, modulus, whole = aim or Aim()
    if modulus is not None:
        parts = np.gcd(problem.lengths, modulus)
        group = group_of(tuple(parts.tolist()))
        sizes = group.orders(bins)
        orders, generators = group.subgroup(next((n for n in sizes if n >= bins), sizes[-1]), rng)
        generators *= problem.lengths // parts
        return Lattice(
            orders, generators, rng.integers(problem.lengths), problem.lengths, False, *code
        )

    group = group_of(problem.shape)
    if contested is not None:
        group = group_of(tuple(np.where(contested, problem.lengths, 1).tolist()))
    used = math.lcm(*(math.prod(lattice.orders) for lattice in earlier if not lattice.windowed))
    order = _best_order(group, bins, used, universal)
    if whole:
        order = math.prod(problem.lengths[contested].tolist())
    origin = (rng.random(problem.dim) * problem.lengths).astype(np.int64)
    if order is None:
        width = _fast_length(WINDOW_SPREAD * bins)
        stride = group_of(problem.shape).stride(rng)
        return Lattice((width,), stride, origin, problem.lengths, True, *code)
    orders, generators = group.subgroup(order, rng)
    if contested is not None:
        periods = np.gcd.outer(orders, problem.lengths)
        generators += ~contested * rng.integers(periods) * (problem.lengths // periods)
    return Lattice(orders, generators, origin, problem.lengths, False, *code)


def useful_bins(lattice: Lattice) -> int:
    """The number of plain bins that would do the work of this lattice."""
    return math.prod(lattice.orders) // (WINDOW_SPREAD if lattice.windowed else 1)


def is_universal(problem: Problem, lattice: Lattice) -> bool:
    """Whether lattices like this are likely to part any two frequencies."""
    if problem.continuous or lattice.windowed:
        return True
    return lattice.orders[0] % group_of(problem.shape).exponent == 0


@lru_cache(maxsize=4096)
def _best_order(group: Group, bins: int, used: int, universal: bool) -> int | None:
    """The order of the subgroup to take, or None if a window takes fewer points."""
    window = WINDOW_POINTS * _fast_length(WINDOW_SPREAD * bins)
    # A longer window would run into its own points.
    has_window = window < group.exponent
    if universal and has_window:
        return None
    orders = group.orders(window)
    if universal:
        orders = group.orders(bins, group.exponent)
    # Subgroups of a cyclic part are nested, so there only new factors part the modes anew.
    stale = math.gcd(used, group.cyclic_part)
    large = [n for n in orders if n >= 0.8 * bins]
    fresh = [n for n in large if (n // math.gcd(n, stale)) ** 2 >= bins and n > 1]
    if has_window and not (fresh and fresh[0] <= window):
        return None
    return (fresh or large or orders[-1:])[0]


def _fast_length(least: int) -> int:
    """A quick FFT length of at least `least`, and enough for a window's taps to be distinct."""
    power = 1 << max(3, (least - 1).bit_length())
    return min(n for n in (power, power * 3 // 4, power * 5 // 8) if n >= max(least, 8))


def _unused_prime(least: int, used: set[int]) -> int:
    """Frequencies that differ by multiples of p always share a bin, so no p serves twice."""
    while (prime := next_prime(least)) in used:
        least = prime + 1
    return prime
