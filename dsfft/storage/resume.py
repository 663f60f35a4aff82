"""Whether a job may go on from what a store holds."""

from typing import Any

import numpy as np

from dsfft.core.errors import StoreError
from dsfft.core.goal import Goal
from dsfft.execution.pieces import Piece, Runner, Span
from dsfft.sampling.base import PointRequest
from dsfft.signals.base import Signal
from dsfft.storage.arrays import MALFORMED
from dsfft.storage.attributes import plain, plain_goal
from dsfft.storage.identity import NOISY_PROBES, Identity, Verdict, reproduces, rms
from dsfft.storage.log import Log
from dsfft.storage.objects import Objects
from dsfft.storage.result import Head, damaged

_SHAPES = {"function": "bandwidth", "series": "the number of rows"}


class Resume:
    """A job's case for a store. Nothing here writes."""

    def __init__(self, objects: Objects, signal: Signal, goal: Goal, method: str) -> None:
        self._objects, self._signal, self._goal, self._method = objects, signal, goal, method
        self.identity = Identity(signal)

    def record(self, run: str, finished: bool) -> dict[str, Any]:
        """The `job` attribute of the root."""
        return {
            "run": run,
            "finished": finished,
            "method": self._method,
            "goal": plain_goal(self._goal),
            "signal": self.identity.record,
        }

    def protect_source(self) -> None:
        source, store = getattr(self._signal, "location", None), self._objects.name
        if source and (f"{source}/" == f"{store}/" or source.startswith(_parts(store))):
            raise StoreError(f"{store} holds the signal itself. Choose another store.")

    def judge(self, head: Head | None) -> Verdict | None:
        """None if the store holds nothing worth keeping. Another job's store is refused."""
        if head is None or head.blank:
            return None
        job = head.attributes.get("job")
        if job is None:
            raise self._refusal("a saved result, without the samples to resume from")
        try:
            if not str(job["run"]).isalnum():
                raise ValueError("the name of its log is not valid")
            # A job that failed at its first point must not block the corrected one.
            idle = not job["finished"] and not head.attributes["report"]["samples"]
            if idle and not Log(self._objects, job["run"]).has_samples:
                return None
            difference = self._difference(head.attributes["problem"], job)
            verdict = Verdict.DIFFERENT if difference else self.identity.compare(job["signal"])
        except MALFORMED as error:
            raise damaged(self._objects, f"its job record cannot be read: {error!r}") from error
        if verdict is Verdict.DIFFERENT:
            raise self._refusal(difference or self._other_signal())
        return verdict

    def finished(self, head: Head) -> bool:
        """Whether the stored result is the answer to this very goal."""
        job = head.attributes["job"]
        return bool(job["finished"]) and job["goal"] == plain_goal(self._goal)

    def verify(self, log: Log, runner: Runner, verdict: Verdict) -> None:
        """Settle a doubt about the function by evaluating a few stored points again."""
        requests, spans, stored, scale = _probes(log)

        def evaluate(count: int) -> np.ndarray:
            pieces: list[Piece] = []
            runner.run(requests, spans[:count], pieces.extend)
            values = dict(pieces)
            return np.concatenate([values[span] for span in spans[:count]])

        problem, lenient = self._signal.problem, verdict is Verdict.UNSURE
        if not spans or not reproduces(problem, stored, evaluate, scale, lenient):
            raise self._refusal(f"{self._other_signal()}: this one does not give the stored values")

    def _difference(self, problem: dict[str, Any], job: dict[str, Any]) -> str:
        ours = self._signal.problem
        pairs = [
            ("the kind of signal", problem["kind"], ours.kind),
            ("dim", len(problem["shape"]), ours.dim),
            ("inputs", problem.get("inputs"), plain(ours.inputs)),
            (_SHAPES.get(ours.kind, "shape"), problem["shape"], plain(ours.shape)),
            ("outputs", problem.get("outputs"), plain(ours.outputs)),
            ("axes", job["goal"].get("axes"), plain(self._goal.axes)),
            ("period", problem["period"], plain(ours.period)),
            ("method", job["method"], self._method),
            ("seed", job["goal"]["seed"], self._goal.seed),
            ("off_grid", job["goal"]["off_grid"], self._goal.off_grid),
        ]
        for name, old, new in pairs:
            if old != new:
                return f"another problem: {name} is {_brief(old)} there, and {_brief(new)} here"
        return ""

    def _other_signal(self) -> str:
        if self._signal.problem.kind == "array":
            return "the samples of another array, or of this one before it was changed or moved"
        return "the samples of another function, or of this one before it was changed"

    def _refusal(self, what: str) -> StoreError:
        return StoreError(
            f"The store {self._objects.name} already holds {what}. Choose another store, or pass "
            "overwrite=True (--overwrite) to replace it."
        )


def _parts(store: str) -> tuple[str, ...]:
    return tuple(f"{store}/{name}" for name in ("frequencies", "coefficients", "log/"))


def _brief(value: Any) -> str:
    if isinstance(value, list) and len(set(value)) == 1:
        value = value[0]
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:56]} ..."


def _probes(log: Log) -> tuple[list[Any], list[Span], np.ndarray, float]:
    """Requests, single points spread over them, their stored values, and the signal's RMS."""
    requests: list[Any] = []
    pieces: list[Piece] = []
    for folder, plan in log.plans():
        for (index, start, stop), values in log.pieces(folder, plan):
            if isinstance(plan[index], PointRequest):
                pieces.append((Span(len(requests) + index, start, stop), values))
        requests += plan
        if sum(len(values) for _, values in pieces) >= 16 * NOISY_PROBES:
            break
    if not pieces:
        return [], [], np.zeros(0), 0.0
    values = np.concatenate([values for _, values in pieces])
    owners = np.concatenate([np.full(len(values), span.request) for span, values in pieces])
    places = np.concatenate([np.arange(span.start, span.stop) for span, _ in pieces])
    # The largest value comes first, or a function that is zero nearly everywhere would pass.
    top = int(np.abs(values).argmax())
    others = np.random.default_rng(0).permutation(len(values))[:NOISY_PROBES].tolist()
    chosen = list(dict.fromkeys([top, *others]))[:NOISY_PROBES]
    spans = [Span(int(owners[i]), int(places[i]), int(places[i]) + 1) for i in chosen]
    return requests, spans, values[chosen], rms(values)
