"""Whether a job may go on from what a store holds."""

from typing import Any

from dsfft.core.errors import StoreError
from dsfft.core.goal import Goal
from dsfft.execution.pieces import Runner
from dsfft.signals.base import Signal
from dsfft.signals.computed import Computed
from dsfft.storage.attributes import plain, plain_goal
from dsfft.storage.identity import Identity, Verdict
from dsfft.storage.log import Log
from dsfft.storage.objects import Objects
from dsfft.storage.probes import objection
from dsfft.storage.result import Head, occupied, reading

_SHAPES = {"function": "bandwidth", "series": "the number of rows"}


class Resume:
    """A job's case for a store. Nothing here writes."""

    def __init__(self, objects: Objects, signal: Signal, goal: Goal, method: str) -> None:
        self._objects, self._signal, self._goal, self._method = objects, signal, goal, method
        self.identity = Identity(signal)
        # The log whose values the signal has given again.
        self._verified: str | None = None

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
        if head.is_catalog:
            raise self._refusal("a catalogue")
        if (job := head.attributes.get("job")) is None:
            raise self._refusal("a saved result, without the samples to resume from")
        with reading(self._objects, "its job record"):
            if not job["run"].isalnum():
                raise ValueError("the name of its log is not valid")
            # A job that failed at its first point must not block the corrected one.
            idle = not any((job["finished"], head.attributes["report"]["samples"]))
            if idle and not Log(self._objects, job["run"]).has_samples:
                return None
            difference = self._difference(head.attributes["problem"], job)
            verdict = Verdict.DIFFERENT if difference else self.identity.compare(job["signal"])
        if verdict is Verdict.DIFFERENT:
            raise self._refusal(difference or self._other_signal())
        return verdict

    def finished(self, head: Head, verdict: Verdict) -> bool:
        """Whether the stored result is the answer to this very job, in the signal's own labels."""
        job, problem = head.attributes["job"], plain(self._signal.problem)
        labels = ("names", "spacing", "units")
        return (
            bool(job["finished"])
            and job["goal"] == plain_goal(self._goal)
            and all(head.attributes["problem"].get(name) == problem[name] for name in labels)
            and not (self.retries(verdict) and head.attributes["report"].get("missing"))
        )

    def retries(self, verdict: Verdict | None) -> bool:
        """Whether failed runs are made again: `f` may be repaired, or they may not be skipped."""
        changed = verdict in (Verdict.CHANGED, Verdict.SUSPECT)
        return isinstance(self._signal, Computed) and (changed or self._signal.missing == "raise")

    def verify(self, run: str, runner: Runner, verdict: Verdict) -> None:
        """Take a few of a log's values again, and refuse the store unless they agree."""
        # No hash covers all that a function reads. A local array's or a table's covers its data.
        if run == self._verified or (
            verdict is Verdict.SAME and not isinstance(self._signal, Computed)
        ):
            return
        if reason := objection(self._signal.problem, Log(self._objects, run), runner, verdict):
            raise self._refusal(f"{self._other_signal()}: {reason}")
        self._verified = run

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
        if isinstance(self._signal, Computed):
            return "the samples of another function, or of this one before it was changed"
        noun = "array" if self._signal.problem.kind == "array" else "table"
        return f"the samples of another {noun}, or of this one before it was changed or moved"

    def _refusal(self, what: str) -> StoreError:
        return occupied(self._objects, what)


def _parts(store: str) -> tuple[str, ...]:
    return tuple(f"{store}/{name}" for name in ("frequencies", "coefficients", "log/"))


def _brief(value: Any) -> str:
    if isinstance(value, list) and len(set(value)) == 1:
        value = value[0]
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:56]} ..."
