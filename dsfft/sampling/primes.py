"""Primes, for the lengths of lines."""

from math import isqrt


def next_prime(n: int) -> int:
    """The smallest prime that is at least n."""
    if n <= 2:
        return 2
    n |= 1
    while any(n % factor == 0 for factor in range(3, isqrt(n) + 1, 2)):
        n += 2
    return n
