"""What each round achieved, and the state of the search that follows from that."""

import math
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

# Under this share of what is left, the power that pursuit found is as good as none.
_IDLE_PACE = 0.02


class Round(NamedTuple):
    """
    Attributes:
        bins: the product of the bins of its shifted lattices, or 0 if it had none.
        stalled: whether those explained nothing.
        outgrown: the order of its coded shifts if many singletons had a higher one, or 0.
        unshifted: the number of its other lattices.
        grown: the modes that pursuit found.
        pace: their power, over the power that is left.
        surprised: whether validation showed far more error than the lattices did.
        congruent: whether it left modes that small subgroups of a grid may never part.
    """

    bins: int = 0
    stalled: bool = False
    outgrown: int = 0
    unshifted: int = 0
    grown: int = 0
    pace: float = 0.0
    surprised: bool = False
    congruent: bool = False


class State(NamedTuple):
    """
    Attributes:
        stalls: the latest shifted rounds that stalled, in a row, since pursuit last paid.
        odds: those against two modes sharing a bin in all of them by chance.
        all_stalls, surprises, grown: the sums over all rounds.
        outgrown: the highest order that has proved too low.
        idle: the unshifted rounds since pursuit last paid, or infinity if it never has.
        pursued: whether a round of several unshifted lattices has given it a fair chance.
        universal: whether a grid's lattices must now be able to part any two frequencies.
    """

    latest: Round = Round()
    stalls: int = 0
    odds: int = 1
    all_stalls: int = 0
    surprises: int = 0
    grown: int = 0
    outgrown: int = 0
    idle: float = math.inf
    pursued: bool = False
    universal: bool = False

    @classmethod
    def after(cls, history: Sequence[Round]) -> "State":
        idle = list(takewhile(lambda past: past.pace <= _IDLE_PACE, reversed(history)))
        stalled = list(takewhile(lambda past: past.stalled, (past for past in idle if past.bins)))
        return cls(
            history[-1],
            len(stalled),
            math.prod(past.bins for past in stalled),
            sum(past.stalled for past in history),
            sum(past.surprised for past in history),
            sum(past.grown for past in history),
            max(past.outgrown for past in history),
            sum(past.unshifted > 0 for past in idle) if len(idle) < len(history) else math.inf,
            any(past.unshifted > 1 for past in history),
            any(past.stalled or past.surprised or past.congruent for past in history),
        )
