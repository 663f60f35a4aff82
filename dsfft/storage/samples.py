"""The samples in a job's log, as the user's function took and returned them."""

from typing import Any

import numpy as np

from dsfft.core.errors import StoreError
from dsfft.core.memory import require_memory
from dsfft.core.problem import Problem
from dsfft.execution.pieces import Span
from dsfft.sampling.base import PointRequest
from dsfft.storage.attributes import read_problem
from dsfft.storage.log import Log, coalesce
from dsfft.storage.objects import open_objects
from dsfft.storage.result import reading, require_head


def load_samples(
    store: Any, *, storage_options: dict[str, Any] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Read the samples of a finished, running or killed job from its store.

    Args:
        store: the path or URL that the job was given.
        storage_options: fsspec options for that URL.

    Returns:
        The (n, dim) points as `f` took them, in the order of the rounds, and the (n,) or
        (n, outputs) values that it returned. A run that failed under `missing="skip"` has NaN.
        For an array, they are the indices and values of the single entries that were read.
    """
    objects = open_objects(store, storage_options, write=False)
    attributes = require_head(objects).attributes
    if "job" not in attributes:
        raise StoreError(
            f"The store {objects.name} holds a saved result, without its samples. "
            "A job keeps them if it is given a store (--out)."
        )
    with reading(objects, "its samples"):
        problem = read_problem(attributes["problem"])
        spans, values = _logged(Log(objects, attributes["job"]["run"]), problem, objects.name)
        count = sum(map(len, values))
        require_memory(
            8 * count * problem.dim, f"Loading {count:,} points", "Use a larger machine."
        )
        points = np.empty((count, problem.dim), int if problem.kind in ("grid", "array") else float)
        at = 0
        for request, (_, start, stop) in spans:
            points[at : (at := at + stop - start)] = _as_given(problem, request.points(start, stop))
        if not values:
            return points, np.zeros((0, len(problem.outputs)) if problem.outputs else 0)
        return points, np.concatenate(values)


def _logged(
    log: Log, problem: Problem, name: str
) -> tuple[list[tuple[PointRequest, Span]], list[np.ndarray]]:
    spans, values = [], []
    for folder, plan in log.every_plan():
        for span, rows in coalesce(log.pieces(folder, plan)):
            request = plan[span.request]
            if not isinstance(request, PointRequest) or _numbers_rows(request, problem):
                raise StoreError(
                    f"The job in {name} read a table, or an array in blocks, and took no samples "
                    "of its own. Read the values from the source."
                )
            spans.append((request, span))
            values.append(rows)
    return spans, values


def _numbers_rows(request: PointRequest, problem: Problem) -> bool:
    """Whether a request holds the numbers of a table's rows, where a model's holds quantiles."""
    return problem.kind in ("model", "series") and request.points(0, 1).dtype.kind != "f"


def _as_given(problem: Problem, points: np.ndarray) -> np.ndarray:
    if problem.inputs is not None:
        from dsfft.bases.marginals import in_units

        return in_units(problem.inputs, points)
    return points if problem.period is None else points * problem.period
