"""Primes, for the lengths of lattices."""

from collections import Counter
from math import isqrt

# Trial division stops here. What is left is a prime, or too large to be a lattice's length.
_LARGEST_TRIAL = 2**16


def next_prime(n: int) -> int:
    """The smallest prime that is at least n."""
    if n <= 2:
        return 2
    n |= 1
    while any(n % factor == 0 for factor in range(3, isqrt(n) + 1, 2)):
        n += 2
    return n


def factorize(number: int) -> Counter[int]:
    """The prime factors that are under 2^32, and their powers."""
    factors: Counter[int] = Counter()
    trial = 2
    while trial * trial <= number and trial < _LARGEST_TRIAL:
        if number % trial:
            trial += 1
        else:
            factors[trial] += 1
            number //= trial
    if 1 < number < _LARGEST_TRIAL**2:
        factors[number] += 1
    return factors
