"""BCH codes: a vector with few non-zero entries, from a few weighted sums of its entries.

Entry i of a vector u over GF(p) has the locator αⁱ, where α generates GF(pᵐ). The syndromes
Sⱼ = Σ uᵢ·αⁱʲ for j = 1 to 2t determine any u of at most t non-zero entries. As S_pj = Sⱼᵖ, those
whose j is a multiple of p are free. Each other one is m sums modulo p. With m = 1 this is a
Reed-Solomon code. The decoder is that of Berlekamp and Massey, Chien and Forney.
"""

from functools import lru_cache, reduce

import numpy as np

from dsfft.sampling.primes import factorize

#: The tables of a field of this size take 64 MB.
LARGEST_FIELD = 2**22


class Field:
    """GF(pᵐ). An element is a polynomial in α, written as an integer in base p."""

    def __init__(self, prime: int, degree: int) -> None:
        self.prime, self.period = prime, prime**degree - 1
        self._places = prime ** np.arange(degree)
        # Multiplying by α is a matrix. Its powers run through the field if it is primitive.
        step = next(filter(self._is_primitive, map(self._companion, range(1, self.period + 1))))
        digits = np.eye(1, degree, dtype=np.int64)
        while len(digits) < self.period:
            more = digits[: self.period - len(digits)] @ step % prime
            digits, step = np.vstack([digits, more]), step @ step % prime
        #: αⁿ, and the n of each element but zero.
        self.powers = digits @ self._places
        self._logs = np.zeros(self.period + 1, np.int64)
        self._logs[self.powers] = np.arange(self.period)

    def digits(self, exponents: np.ndarray) -> np.ndarray:
        """The (..., m) digits of these powers of α."""
        return self.powers[exponents % self.period][..., None] // self._places % self.prime

    def element(self, digits: np.ndarray) -> list[int]:
        return (digits % self.prime @ self._places).tolist()

    def log(self, a: int) -> int:
        return self._logs.item(a)

    def times(self, a: int, b: int, power: int = 1) -> int:
        """a·b^power."""
        return a and b and self.powers.item((self.log(a) + power * self.log(b)) % self.period)

    def plus(self, a: int, b: int) -> int:
        """a·(1 + b/a), as adding 1 changes only the lowest digit."""
        ratio = self.times(b, a, -1)
        return self.times(a, ratio - ratio % self.prime + (ratio + 1) % self.prime) if a else b

    def dot(self, left: list[int], right: list[int]) -> int:
        return reduce(self.plus, map(self.times, left, right), 0)

    def _companion(self, polynomial: int) -> np.ndarray:
        step = np.eye(len(self._places), k=1, dtype=np.int64)
        step[-1] = polynomial // self._places % self.prime
        return step

    def _is_primitive(self, step: np.ndarray) -> bool:
        def is_cycle(exponent: int) -> bool:
            total = identity = np.eye(len(step), dtype=np.int64)
            for bit in f"{exponent:b}":
                total = total @ total % self.prime @ (step if bit == "1" else identity) % self.prime
            return bool((total == identity).all())

        shorter = (self.period // factor for factor in factorize(self.period))
        return is_cycle(self.period) and not any(map(is_cycle, shorter))


_field = lru_cache(maxsize=8)(Field)


class Bch:
    """The code for `length` entries modulo a power of `prime`, with `weight` not zero at most."""

    def __init__(self, prime: int, length: int, weight: int) -> None:
        self.prime, self.length, self.weight = prime, length, weight
        self.degree = next(m for m in range(1, 64) if prime**m > length)
        self._measured = [j for j in range(1, 2 * weight + 1) if j % prime]
        #: The number of sums.
        self.rows = len(self._measured) * self.degree

    def matrix(self) -> np.ndarray:
        """The (rows, length) parity checks."""
        exponents = np.outer(self._measured, np.arange(self.length))
        digits = _field(self.prime, self.degree).digits(exponents)
        return digits.transpose(0, 2, 1).reshape(self.rows, self.length)

    def decode(self, sums: np.ndarray, modulus: int) -> dict[int, int] | None:
        """The non-zero entries, by place, of the u with matrix·u ≡ sums; None if they are too many.

        A power of the prime is read one digit at a time (Hensel lifting).
        """
        field, entries, place = _field(self.prime, self.degree), dict[int, int](), 1
        sums = sums.reshape(-1, self.degree)
        while place < modulus:
            if (digits := self._solve(field, field.element(sums))) is None:
                return None
            for index, digit in digits.items():
                entries[index] = entries.get(index, 0) + digit * place
                sums = sums - digit * field.digits(np.multiply(self._measured, index))
            sums, place = sums // self.prime, place * self.prime
        return entries

    def _solve(self, field: Field, measured: list[int]) -> dict[int, int] | None:
        if not any(measured):
            return {}
        syndromes: list[int] = []
        for j in range(1, 2 * self.weight + 1):
            root, free = syndromes[j // self.prime - 1 :], j % self.prime == 0
            syndromes.append(field.times(1, root[0], self.prime) if free else measured.pop(0))
        locator = _recurrence(field, syndromes)
        if (count := len(locator) - 1) > self.weight:
            return None
        terms = np.array([(field.log(a), j) for j, a in enumerate(locator) if a])
        values = field.digits(terms[:, :1] - terms[:, 1:] * np.arange(self.length)).sum(axis=0)
        places = np.flatnonzero(~(values % self.prime).any(axis=1)).tolist()
        if len(places) != count:
            return None
        evaluator = [field.dot(locator, syndromes[j::-1]) for j in range(count)]
        slope = [field.times(a, -j % self.prime) for j, a in enumerate(locator)][1:]
        entries = {}
        for index in places:
            powers = field.powers[-index * np.arange(count) % field.period].tolist()
            entries[index] = field.times(field.dot(evaluator, powers), field.dot(slope, powers), -1)
        return entries if all(0 < entry < self.prime for entry in entries.values()) else None


def _recurrence(field: Field, sequence: list[int]) -> list[int]:
    """The shortest linear recurrence of a sequence, from its constant 1 up."""
    current, previous, last = [1], [1], 1
    for n in range(len(sequence)):
        previous = [0, *previous]
        if not (miss := field.dot(current, sequence[n::-1])):
            continue
        scale = field.times(field.times(miss, last, -1), field.prime - 1)
        size = max(len(current), len(previous))
        padded = (row + [0] * (size - len(row)) for row in (current, previous))
        mended = [field.plus(a, field.times(scale, b)) for a, b in zip(*padded, strict=True)]
        if size > len(current):
            previous, last = current, miss
        current = mended
    return current
