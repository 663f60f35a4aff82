"""A grid as a finite abelian group, and random subgroups of it."""

import math
from functools import lru_cache

import numpy as np

from dsfft.sampling.primes import factorize

# Subgroup orders are built from this many of the smallest primes, which bounds their number.
_PRIMES_USED = 8
# On fewer or longer axes than these, few modes are multiples of a large share of each length.
_MANY_AXES, _SHORT = 4, 128


class Group:
    """The product of the cyclic groups of a grid's axes."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape
        #: The longest period of any lattice.
        self.exponent = math.lcm(*set(shape))
        factors = {length: factorize(length) for length in set(shape)}
        # For each prime, its power in each axis that it divides.
        self._powers: dict[int, dict[int, int]] = {}
        for axis, length in enumerate(shape):
            for prime, count in factors[length].items():
                self._powers.setdefault(prime, {})[axis] = prime**count
        self._ranked = {p: sorted(self._powers[p].values())[::-1] for p in sorted(self._powers)}
        #: The factor by which one axis outgrows all the others, prime by prime.
        self.cyclic_part = math.prod(r[0] // [*r, 1][1] for r in self._ranked.values())
        #: The prime powers that several axes have, in a grid of many. Modes that involve few
        #: axes often differ modulo one of them alone.
        self.moduli = sorted(
            power
            for powers in self._ranked.values()
            for power in set(powers)
            if len(shape) >= _MANY_AXES and len(powers) > 1 and power <= min(powers[1], _SHORT)
        )
        #: Whether the axes are many and short, with lengths of several prime powers.
        self.categorical = len(self.moduli) > 1 and self.exponent <= _SHORT
        self._layouts: dict[int, list[tuple[int, list[int]]]] = {}

    def orders(self, limit: int, base: int = 1) -> list[int]:
        """Orders of subgroups, ascending: multiples of `base`, up to and just past `limit`."""
        found = [base]
        for prime in list(self._ranked)[:_PRIMES_USED]:
            room = math.prod(self._ranked[prime][:64])
            for order in list(found):
                while order < limit and room % (math.gcd(order, room) * prime) == 0:
                    order *= prime
                    found.append(order)
        return sorted(found)

    def subgroup(self, order: int, rng: np.random.Generator) -> tuple[tuple[int, ...], np.ndarray]:
        """The cyclic orders and (rank, dim) generators of a random subgroup of this order."""
        layout = self._layout(order)
        rank = max((len(cycles) for _, cycles in layout), default=1)
        orders = [1] * rank
        generators = [[0] * len(self._shape) for _ in range(rank)]
        needed = sum(len(cycles) * (len(self._powers[prime]) + 1) for prime, cycles in layout)
        draws = iter(rng.bit_generator.random_raw(needed).tolist())
        for prime, cycles in layout:
            # Each cycle takes an axis that later ones leave alone, so no point comes twice.
            free = dict(self._powers[prime])
            for j, cycle in enumerate(cycles):
                orders[j] *= cycle
                pivots = [axis for axis, power in free.items() if power >= cycle]
                pivot = pivots[next(draws) % len(pivots)]
                for axis, power in free.items():
                    period, length = min(power, cycle), self._shape[axis]
                    unit = next(draws) % period
                    if axis == pivot and unit % prime == 0:
                        unit += 1
                    generators[j][axis] = (generators[j][axis] + unit * (length // period)) % length
                del free[pivot]
        return tuple(orders), np.array(generators, dtype=np.int64)

    def stride(self, rng: np.random.Generator) -> np.ndarray:
        """A random (1, dim) step of the longest period."""
        while True:
            draws = rng.bit_generator.random_raw(len(self._shape)).tolist()
            step = [draw % length for draw, length in zip(draws, self._shape, strict=True)]
            periods = {n // math.gcd(s, n) for s, n in zip(step, self._shape, strict=True)}
            if math.lcm(*periods) == self.exponent:
                return np.array([step], dtype=np.int64)

    def _layout(self, order: int) -> list[tuple[int, list[int]]]:
        """Each prime's cycles, as long as possible: long cycles part the most frequencies."""
        if order not in self._layouts:
            layout, rest = [], order
            for prime, powers in self._ranked.items():
                cycles = []
                for power in powers:
                    if rest % prime:
                        break
                    cycles.append(math.gcd(rest, power))
                    rest //= cycles[-1]
                if cycles:
                    layout.append((prime, cycles))
            self._layouts[order] = layout
        return self._layouts[order]


group_of = lru_cache(maxsize=16)(Group)
