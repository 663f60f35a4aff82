"""Whether a signal is the one whose samples a store holds."""

import sys
from enum import Enum
from typing import Any

from dsfft.signals.base import Signal
from dsfft.storage.fingerprint import COLLECTION, DATA, NUMBER, UNKNOWN, digest, fingerprint

_PYTHON = "{}.{}".format(*sys.version_info)


class Verdict(Enum):
    """What hashes say. `probes` settles all but DIFFERENT, which no function is."""

    SAME = "same"
    #: Nothing is known to differ, but not everything can be seen.
    UNSURE = "unsure"
    #: The function's code or state differs, perhaps to no effect.
    CHANGED = "changed"
    #: An array that it holds or a server's settings differ, whose effect noise could hide.
    SUSPECT = "suspect"
    DIFFERENT = "different"


class Identity:
    """`record` is what the store keeps: hashes only, so no code and no credential."""

    def __init__(self, signal: Signal) -> None:
        name = getattr(signal, "identity", lambda: None)()
        # The text of a model's file does not cover the data or the modules that it has loaded.
        named = getattr(signal, "named", None)
        self._function = named.load()[0] if named else getattr(signal, "f", signal)
        self._marks: dict[str, str] = {}
        self.record: dict[str, Any] = {} if name is None else {"name": name}
        # A server may give other values under the same name, size and date.
        self._served = signal.problem.kind == "array" and "://" in str(
            getattr(signal, "location", "")
        )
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
        renamed = stored.get("name") != self.record.get("name")
        if "address" in stored or "address" in self.record:
            return Verdict.SUSPECT if renamed else Verdict.UNSURE
        if not self._marks:
            return (
                Verdict.DIFFERENT if renamed else Verdict.UNSURE if self._served else Verdict.SAME
            )
        if stored.get("python") != _PYTHON:  # it gives the same source other byte code
            return Verdict.CHANGED if renamed else Verdict.UNSURE
        counters = set(stored["counters"])
        marks = fingerprint(self._function, counters) if counters else self._marks
        grown = tuple(f"{path}." for path in marks if digest(path) in counters)
        old = {key: mark for key, mark in stored["marks"].items() if key not in counters}
        new = {
            key: mark
            for path, mark in marks.items()
            if (key := digest(path)) in old or not (key in counters or path.startswith(grown))
        }
        if any(
            old[k] != new[k] and old[k][0] == new[k][0] == DATA for k in old.keys() & new.keys()
        ):
            return Verdict.SUSPECT
        unseen = {key for key, mark in new.items() if mark == UNKNOWN}
        if any(old.get(key) != new.get(key) for key in (old.keys() | new.keys()) - unseen):
            return Verdict.CHANGED
        return Verdict.UNSURE if renamed or unseen else Verdict.SAME
