"""Whether a signal is the one whose samples a store holds."""

import sys
from collections.abc import Callable
from enum import Enum
from typing import Any

import numpy as np

from dsfft.core.problem import Problem
from dsfft.numerics.rounding import level_at
from dsfft.signals.base import Signal
from dsfft.storage.fingerprint import CODE, COLLECTION, DATA, NUMBER, UNKNOWN, digest, fingerprint

#: Stored points that are evaluated again: for a function that repeats itself, and a noisy one.
EXACT_PROBES, NOISY_PROBES = 3, 12
# Two RMS errors from 12 real samples of one noise differ by this factor once in 100,000 times.
_NOISE_FACTOR = 4.0
_PYTHON = "{}.{}".format(*sys.version_info)


class Verdict(Enum):
    SAME = "same"
    DIFFERENT = "different"
    #: The code is the same, and some captured state differs or cannot be seen.
    UNSURE = "unsure"
    #: As UNSURE, but an array differs, whose effect noise could hide.
    SUSPECT = "suspect"


class Identity:
    """`record` is what the store keeps: hashes only, so no code and no credential."""

    def __init__(self, signal: Signal) -> None:
        name = getattr(signal, "identity", lambda: None)()
        # The text of a model's file does not cover the data or the modules that it has loaded.
        named = getattr(signal, "named", None)
        self._function = named.load()[0] if named else getattr(signal, "f", signal)
        self._marks: dict[str, str] = {}
        self.record: dict[str, Any] = {} if name is None else {"name": name}
        if remote := getattr(signal, "remote", None):
            self.record["address"] = digest(remote.label)
        if name is None or named:
            self._marks = fingerprint(self._function)
            marks = {digest(path): mark for path, mark in self._marks.items()}
            self.record |= {"python": _PYTHON, "marks": marks, "counters": []}

    def find_counters(self) -> bool:
        """Note the numbers and collections that sampling has changed, and say if there are any.

        They are the function's own book-keeping, so their values do not identify it.
        """
        if not self._marks:
            return False
        known = set(self.record["counters"])
        now = fingerprint(self._function, known)
        found = {
            digest(path)
            for path, mark in self._marks.items()
            if mark[0] in (NUMBER, COLLECTION) and now.get(path, mark) != mark
        }
        self.record = {**self.record, "counters": sorted(known | found)}
        return bool(found - known)

    def compare(self, stored: dict[str, Any]) -> Verdict:
        if stored.get("name") != self.record.get("name"):
            return Verdict.DIFFERENT
        if stored.get("address") != self.record.get("address"):
            return Verdict.UNSURE
        # What cannot be compared is taken on trust only if the source is known to be the same.
        unseen = Verdict.SAME if "name" in stored else Verdict.UNSURE
        if not self._marks or stored.get("python") != _PYTHON:
            return unseen  # another Python gives the same source other byte code
        counters = set(stored["counters"])
        marks = fingerprint(self._function, counters) if counters else self._marks
        grown = tuple(f"{path}." for path in marks if digest(path) in counters)
        old = {key: mark for key, mark in stored["marks"].items() if key not in counters}
        new = {
            key: mark
            for path, mark in marks.items()
            if (key := digest(path)) in old or not (key in counters or path.startswith(grown))
        }
        changed = {old[k][0] for k in old.keys() & new.keys() if _differ(old[k], new[k])}
        if CODE in changed:
            return Verdict.DIFFERENT
        if DATA in changed:
            return Verdict.SUSPECT
        if old != new:
            return Verdict.UNSURE
        return unseen if UNKNOWN in new.values() else Verdict.SAME


def _differ(old: str, new: str) -> bool:
    return old[0] == new[0] and old != new


def reproduces(
    problem: Problem,
    stored: np.ndarray,
    evaluate: Callable[[int], np.ndarray],
    scale: float,
    allow_noise: bool,
) -> bool:
    """Whether a function gives the (n,) stored values again, within rounding or its own noise.

    `evaluate(m)` gives new values at the first m points, and `scale` is the signal's RMS. Noise is
    measured by repeating points, since a report's estimate includes the spectrum's tail, which
    would excuse another function.
    """
    first = evaluate(min(EXACT_PROBES, len(stored)))
    # The order of a sum depends on the batch, so the last bits may differ.
    rounding = scale * level_at(problem, sum(problem.shape) / 2, float(np.finfo(stored.dtype).eps))
    if np.abs(first - stored[: len(first)]).max() <= rounding:
        return True
    if not allow_noise:
        return False
    # Coarse noise, as of a few shots, may repeat by chance, but hardly in three distinct values.
    if len(set(first)) == EXACT_PROBES and np.abs(evaluate(len(first)) - first).max() <= rounding:
        return False
    second, third = evaluate(len(stored)), evaluate(len(stored))
    return rms(second - stored) <= _NOISE_FACTOR * rms(third - second) + rounding


def rms(values: np.ndarray) -> float:
    return float(np.hypot.reduce(np.abs(values), dtype=np.float64) / np.sqrt(len(values)))
