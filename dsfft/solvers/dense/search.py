"""The search that reads a whole grid, or as much of it as the budget allows."""

import math
from collections.abc import Sequence

import numpy as np

from dsfft.core.cost import Cost
from dsfft.core.errors import SignalError
from dsfft.core.goal import Goal
from dsfft.core.memory import require_memory
from dsfft.core.report import Status
from dsfft.numerics.rounding import EPSILON, relative_residual
from dsfft.sampling.base import PointRequest, Request
from dsfft.sampling.entries import Entries, Slab, slabs, strides
from dsfft.signals.array import ArraySignal
from dsfft.signals.base import Signal
from dsfft.solvers.dense.fitting import Answer, fit_all, fit_some
from dsfft.solvers.dense.floor import FALSE_ALARM, Floor
from dsfft.solvers.search import Allowance, Forecast, Outcome, Search

# Peak bytes per entry of a fit to gaps, a subset or off-grid lines (measured: up to 130).
FIT_BYTES = 140
# A subset's first round, and the most entries kept back to check it: these give its error to 2%.
_FIRST_ENTRIES = 64
_MOST_HELD = 2048


def dense_bytes(signal: Signal, goal: Goal, gaps: bool = False) -> int:
    """The memory that the search needs, beyond an array that is in it already."""
    size = signal.problem.size
    fitted = gaps or goal.off_grid or (goal.max_samples or size) < size
    if fitted or not isinstance(signal, ArraySignal):
        return size * FIT_BYTES
    # The spectrum, its magnitudes and the FFT's workspace; then the entries and their slabs.
    copies = 3 if signal.layout.medium == "memory" else 5
    return size * (copies * signal.dtype.itemsize + 2)


class DenseSearch(Search):
    """Method "dense" if what is left of the budget covers the grid, and otherwise "subset".

    A subset doubles each round. Its last entries are kept out of the fit, and give the residual.
    Single entries that another search sampled are used too.
    """

    def __init__(self, signal: Signal, goal: Goal) -> None:
        self.signal, self.goal, self.problem = signal, goal, signal.problem
        self.size = self.problem.size
        # A grid's points that were sampled twice count twice, and an array's entries once.
        self.default_samples = self.size * (1 if isinstance(signal, ArraySignal) else 2)
        self.method = "dense" if (goal.max_samples or self.size) >= self.size else "subset"
        self._epsilon = signal.epsilon if isinstance(signal, ArraySignal) else EPSILON
        self._borrowed: list[tuple[PointRequest, np.ndarray]] = []
        # Distinct entries in order of arrival; those from `_random` on are in random order.
        self._entries = np.zeros(0, dtype=np.int64)
        self._values = np.zeros(0, dtype=np.float32)
        self._random = 0
        self._missing = 0
        self._whole = False
        self._answer: Answer | None = None
        self._held = 0
        self._earlier_modes = 0
        self._levelled = False
        self._ended = False

    def plan(self, rng: np.random.Generator, left: Allowance) -> Sequence[Request]:
        requests = () if self._whole else self._plan_all(left) or self._plan_some(rng, left)
        self._ended = not requests
        return requests

    def accepts(self, request: Request) -> bool:
        return isinstance(request, PointRequest | Slab)

    def absorb(self, requests: Sequence[Request], values: Sequence[np.ndarray]) -> None:
        if self._whole:
            return
        if isinstance(requests[0], Slab):
            self._fit_whole(self._assemble(requests, values))
            return
        for request, measured in zip(requests, values, strict=True):
            assert isinstance(request, PointRequest)
            self._borrowed.append((request, measured))
        if not isinstance(requests[0], Entries):
            return
        self._gather()
        if len(self._entries) == self.size:
            whole = np.empty_like(self._values)
            whole[self._entries] = self._values
            self._fit_whole(whole)
        else:
            self._fit_subset()

    def outcome(self) -> Outcome:
        status, message = self._verdict()
        if (answer := self._answer) is None:
            kind = np.float64 if self.goal.off_grid else np.int64
            nothing = np.zeros((0, self.problem.dim), kind), np.zeros(0, np.complex128)
            return Outcome(*nothing, False, status, math.nan, message, missing=self._missing)
        noise = answer.fit.noise if self.goal.noise is None else self.goal.noise
        return Outcome(
            answer.frequencies,
            answer.coefficients,
            answer.real,
            status,
            self.residual,
            message,
            noise,
            max(noise, answer.fit.noise) / math.sqrt(answer.used),
            self._missing,
            answer.fit.doubt,
        )

    def forecast(self) -> Forecast:
        chunks, size = self.signal.extent()
        if self.method == "dense":
            words = "Read every entry, and take a dense FFT."
            return Forecast(words, Cost(self.size, chunks, size))
        samples = self.goal.max_samples or self.size
        rounds = 1 + max(0, int(math.log2(samples / self._first_round())))
        words = "Fit the modes to a random subset of the entries, which doubles each round."
        return Forecast(words, Cost(samples, rounds * chunks, rounds * size))

    def _plan_all(self, left: Allowance) -> Sequence[Request]:
        if isinstance(self.signal, ArraySignal):
            # Entries are used once however often they are read, so the budget need only cover all.
            counted = min(self.size, (self.goal.max_samples or self.default_samples) - left.samples)
            affordable = left.covers(Cost(self.size - counted, *self.signal.extent()))
            return slabs(self.signal, counted) if affordable else ()
        unread = self._unread()
        return [Entries(self.problem.shape, unread)] if 0 < len(unread) <= left.samples else ()

    def _plan_some(self, rng: np.random.Generator, left: Allowance) -> Sequence[Request]:
        if self._reached() or not left.samples:
            return ()
        unread = self._unread()
        count = min(left.samples, len(unread))
        # Halve the final total, so that the last round is a full doubling too.
        have = self.size - len(unread)
        while (have + count) // 2 >= max(1.5 * have, self._first_round()):
            count = (have + count) // 2 - have
        request = Entries(self.problem.shape, rng.choice(unread, count, replace=False))
        cost = request.cost(self.signal)
        if count < left.samples and 2 * cost.bytes > left.bytes:
            # Each round fetches the chunks again, and this is the last that can.
            count = min(left.samples, len(unread))
            request = Entries(self.problem.shape, rng.choice(unread, count, replace=False))
            cost = request.cost(self.signal)
        return [request] if count and left.covers(cost) else ()

    def _first_round(self) -> int:
        if isinstance(self.signal, ArraySignal) and self.signal.layout.medium == "chunked":
            return self.size  # each round would fetch every chunk again
        # Each round costs FFTs of the whole grid, beside which an array's entries are free.
        free = self.size // 128 if isinstance(self.signal, ArraySignal) else 0
        return max(_FIRST_ENTRIES, 6 * (self.goal.k or 0), free)

    def _unread(self) -> np.ndarray:
        self._gather()
        unread = np.ones(self.size, dtype=bool)
        unread[self._entries] = False
        return np.flatnonzero(unread)

    def _gather(self) -> None:
        """Add the rounds that were put by to the distinct entries."""
        for request, values in self._borrowed:
            if isinstance(request, Entries):
                entries = request.positions
            else:
                entries = request.points() @ strides(self.problem.lengths)
            _, first = np.unique(entries, return_index=True)
            new = np.sort(first[~np.isin(entries[first], self._entries)])
            self._entries = np.concatenate([self._entries, entries[new]])
            self._values = np.concatenate([self._values, values[new]])
            self._epsilon = max(self._epsilon, float(np.finfo(values.dtype).eps))
            if not isinstance(request, Entries):
                self._random = len(self._entries)
        self._borrowed.clear()

    def _assemble(self, requests: Sequence[Request], values: Sequence[np.ndarray]) -> np.ndarray:
        if len(requests) == 1:
            return values[0]
        whole = np.empty(self.problem.shape, dtype=values[0].dtype)
        for request, slab in zip(requests, values, strict=True):
            assert isinstance(request, Slab)
            whole[request.box] = slab.reshape(whole[request.box].shape)
        return whole.squeeze()

    def _fit_whole(self, values: np.ndarray) -> None:
        if self.size * FIT_BYTES > 2**30 and np.isnan(values).any():
            fix = "Set max_samples to well under its size, or fill the gaps."
            require_memory(self.size * FIT_BYTES, "A dense fit to this array with gaps", fix)
        answer = fit_all(self.problem, values, self.goal, self._epsilon)
        if answer is None:
            raise SignalError(
                f"All {self.size:,} entries are missing (NaN, masked or a declared fill value), "
                "so there is nothing to transform."
            )
        self.method, self._whole, self._answer = "dense", True, answer
        self._missing = self.size - answer.used
        self.modes, self.residual = len(answer.coefficients), answer.residual

    def _fit_subset(self) -> None:
        from dsfft.bases.synthesis import synthesize

        self.method = "subset"
        measured = np.flatnonzero(~np.isnan(self._values))
        self._missing = len(self._values) - len(measured)
        wanted = min(max(8, len(measured) // 12), len(measured) // 4, _MOST_HELD)
        self._held = min(wanted, int(np.count_nonzero(measured >= self._random)))
        used, held = np.split(measured, [len(measured) - self._held])
        earlier, self._earlier_modes = self._answer, self.modes
        entries, values = self._entries[used], self._values[used]
        answer = fit_some(self.problem, entries, values, self.goal, self._epsilon, True, earlier)
        if answer is None:
            return
        self._answer, self.modes = answer, len(answer.coefficients)
        if not self._held:
            return
        points = Entries(self.problem.shape, self._entries[held]).points()

        def error(fit: Answer) -> float:
            fitted = synthesize(self.problem, fit.frequencies, fit.coefficients, points)
            return relative_residual(self._values[held], fitted)

        self.residual = error(answer)
        # With 100 entries for each mode, their errors add about 0.5% to the residual. At 4
        # standard errors, each coefficient should also be within 1% of the largest.
        top = np.abs(answer.coefficients).max(initial=0.0)
        self._levelled = (
            earlier is not None
            and self._has_k()
            and answer.used >= 100 * self.modes
            and 400 * answer.fit.noise <= top * math.sqrt(answer.used)
            and error(earlier) < 1.005 * self.residual
            and set(map(bytes, np.rint(earlier.frequencies) + 0.0))
            == set(map(bytes, np.rint(answer.frequencies) + 0.0))
        )

    def _has_k(self) -> bool:
        if self.goal.k is None or self._answer is None:
            return False
        return self.modes >= max(1, self.goal.k - self._answer.real)

    def _exact(self) -> bool:
        if (
            (answer := self._answer) is None
            or answer.fit.doubt
            or 2 * self.modes > answer.used < self.size
        ):
            return False
        # A subset of zeros says little: the array may well be a few spikes.
        checked = self._whole or (self._held >= 4 and self.modes > 0)
        return checked and max(self.residual, answer.residual) <= answer.fit.level

    def _reached(self) -> tuple[Status, str] | None:
        """The goal that the fit has met, if any."""
        if self._answer is None or math.isnan(self.residual):
            return None
        if self._exact():
            return "exact", "The residual is at the rounding level of the data."
        if self.goal.tol is not None and self.residual <= self.goal.tol and self.modes:
            return "approximate", "The residual is within tol."
        if self._has_k() and (self._whole or self._levelled or self._answer.fit.settled):
            return "approximate", f"These are the {self.modes:,} largest modes."
        return None

    def _verdict(self) -> tuple[Status, str]:
        if not self._ended:
            return "incomplete", "The job has not finished."
        if reached := self._reached():
            return reached
        if self._whole:
            assert self._answer is not None
            hint = " Give k, or noise=0, to get smaller ones." if self.goal.k is None else ""
            other = "other " if self.modes else ""
            return "approximate", (
                self._answer.fit.rest or f"No {other}mode stands out from the noise.{hint}"
            )
        read = f"{len(self._entries):,} of {self.size:,} entries"
        fix = f"Raise max_samples or max_bytes; {self.size:,} samples allow a dense FFT."
        if self._answer is None and self._missing:
            return "incomplete", f"The {read} that the budget allows are all missing. {fix}"
        if not (self.residual < 1 and self._stands_out()):
            return "incomplete", f"No mode stands out in the {read} that the budget allows. {fix}"
        k = self.goal.k
        # The weakest of k modes may be under the noise of a subset, and then hardly matter.
        filled = k is not None and self.modes >= k / 2 and len(self._entries) >= 4 * k
        steady = self.modes <= 1.1 * self._earlier_modes
        if (self._has_k() and filled) or (self.goal.tol is None and (filled or steady)):
            return "approximate", f"These are the largest modes that {read} show."
        return "incomplete", f"The budget ran out at {read}, with modes still to find. {fix}"

    def _stands_out(self) -> bool:
        """Whether noise could not have given every mode. A mean stands out of any data."""
        if (answer := self._answer) is None:
            return False
        counts = answer.frequencies.any(axis=1) | (self.goal.k == 1)
        floor = Floor(answer.fit.noise / math.sqrt(answer.used))
        tallest = np.abs(answer.coefficients[counts]).max(initial=0.0)
        return bool(tallest > floor.threshold(FALSE_ALARM / self.size))
