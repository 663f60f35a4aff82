"""Which search serves a signal and a method."""

from functools import partial
from typing import Any

from dsfft.core.errors import ArgumentError, ArgumentTypeError
from dsfft.core.goal import Goal
from dsfft.signals.base import Signal
from dsfft.signals.computed import Computed
from dsfft.solvers.search import Search

_METHODS = {
    "function": ("auto", "regression", "phaseshift"),
    "grid": ("auto", "regression", "dense"),
    "model": ("auto", "regression"),
    "array": ("auto", "dense"),
}
_PURPOSES = {
    "regression": 'method="regression" is for functions, grids and models.',
    "dense": 'method="dense" is for arrays and grids.',
    "phaseshift": "The phase-shift method samples between grid points, so it needs a Function.",
}


def choose_search(signal: Signal, goal: Goal, method: Any) -> Search:
    """Check `method` against the signal, and refuse a job that cannot fit in memory.

    Each search is imported only when it is chosen, since some load Numba or SciPy.
    """
    problem = signal.problem
    if problem.kind == "series":
        from dsfft.solvers.series.search import SeriesSearch

        return SeriesSearch(signal, goal, method)
    if goal.axes is not None:
        from dsfft.solvers.cubes import choose_cube_search

        return choose_cube_search(signal, goal, method)
    _check(problem.kind, goal, method)
    if problem.kind == "array":
        from dsfft.solvers.routing import choose_array_search

        return choose_array_search(signal, goal, method)
    if not isinstance(signal, Computed) and problem.kind == "model":
        from dsfft.solvers.regression.runs import RunsSearch

        return RunsSearch(signal, goal)  # type: ignore[arg-type]
    if problem.kind == "model" or method == "regression":
        from dsfft.solvers.regression.search import RegressionSearch

        return RegressionSearch(problem, goal)
    if problem.outputs is not None:
        from dsfft.solvers.outputs import OutputsSearch

        return OutputsSearch(problem, goal, partial(_for_one_output, signal, method=method))
    return _for_one_output(signal, goal, method)


def _for_one_output(signal: Signal, goal: Goal, method: Any) -> Search:
    if method == "phaseshift" or not isinstance(method, str):
        from dsfft.solvers.phaseshift import PhaseShiftSearch
        from dsfft.solvers.phaseshift.options import PhaseShift

        options = PhaseShift() if isinstance(method, str) else method
        return PhaseShiftSearch(signal.problem, goal, options)
    if signal.problem.continuous:
        from dsfft.solvers.functions import FunctionSearch

        return FunctionSearch(signal.problem, goal)
    from dsfft.solvers.routing import choose_array_search

    return choose_array_search(signal, goal, method)


def _check(kind: str, goal: Goal, method: Any) -> None:
    from dsfft.solvers.phaseshift.options import PhaseShift

    if not isinstance(method, str | PhaseShift):
        raise ArgumentTypeError(f"method must be a name or a PhaseShift, not {method!r}.")
    name = method if isinstance(method, str) else "phaseshift"
    if name not in ("auto", *_PURPOSES):
        raise ArgumentError(
            'method must be "auto", "regression", "phaseshift", "dense" or a PhaseShift, '
            f"not {method!r}."
        )
    if name not in _METHODS[kind]:
        raise ArgumentError(f'{_PURPOSES[name]} Use method="auto" for this {kind}.')
    if goal.off_grid and kind != "array":
        fixes = {
            "function": "A Function has whole frequencies over its period: set `period`, or "
            "sample it into an array.",
            "grid": "A GridFunction has whole frequencies: leave off_grid out, or sample the grid "
            "into an array.",
            "model": "A model has polynomials, not frequencies: leave off_grid out.",
        }
        raise ArgumentError(f"off_grid=True is for arrays. {fixes[kind]}")
