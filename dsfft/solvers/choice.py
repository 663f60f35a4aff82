"""Which search serves a signal and a method."""

from typing import Any

from dsfft.core.errors import ArgumentError, ArgumentTypeError
from dsfft.core.goal import Goal
from dsfft.signals.base import Signal
from dsfft.signals.computed import Computed
from dsfft.solvers.search import Search


def choose_search(signal: Signal, goal: Goal, method: Any) -> Search:
    """Check `method` against the signal, and refuse a job that cannot fit in memory."""
    problem = signal.problem
    if problem.kind == "series":
        from dsfft.solvers.series.search import SeriesSearch

        return SeriesSearch(signal, goal, method)
    if goal.axes is not None:
        from dsfft.solvers.cubes import choose_cube_search

        return choose_cube_search(signal, goal, method)
    if not isinstance(method, str) or method == "phaseshift":
        return _paper(signal, goal, method)
    if method not in ("auto", "dense", "regression"):
        raise ArgumentError(
            'method must be "auto", "regression", "phaseshift", "dense" or a PhaseShift, '
            f"not {method!r}."
        )
    if problem.kind == "model" or method == "regression":
        return _regression(signal, goal, method)
    if not problem.continuous:
        from dsfft.solvers.routing import choose_array_search

        return choose_array_search(signal, goal, method)
    if method == "dense":
        raise ArgumentError('method="dense" is for arrays and grids. Use "auto" for a Function.')
    _refuse_off_grid(goal)
    from dsfft.solvers.lattice import LatticeSearch

    return LatticeSearch(problem, goal)


def _regression(signal: Any, goal: Goal, method: str) -> Search:
    from dsfft.solvers.regression.runs import RunsSearch
    from dsfft.solvers.regression.search import RegressionSearch

    if signal.problem.kind == "array":
        raise ArgumentError('method="regression" is for functions and models. Use "auto" here.')
    if method == "dense":
        raise ArgumentError('method="dense" is for arrays and grids. Use "auto" for a model.')
    _refuse_off_grid(goal)
    if isinstance(signal, Computed):
        return RegressionSearch(signal.problem, goal)
    return RunsSearch(signal, goal)


def _paper(signal: Signal, goal: Goal, method: Any) -> Search:
    from dsfft.solvers.phaseshift import PhaseShiftSearch
    from dsfft.solvers.phaseshift.options import PhaseShift

    options = PhaseShift() if isinstance(method, str) else method
    if not isinstance(options, PhaseShift):
        raise ArgumentTypeError(f"method must be a name or a PhaseShift, not {method!r}.")
    if not signal.problem.continuous:
        raise ArgumentError(
            "The phase-shift method samples between grid points, so it needs a Function. "
            'Use method="auto" for arrays and grids.'
        )
    _refuse_off_grid(goal)
    return PhaseShiftSearch(signal.problem, goal, options)


def _refuse_off_grid(goal: Goal) -> None:
    if goal.off_grid:
        raise ArgumentError(
            "off_grid=True is for arrays. A Function has whole frequencies over its period: "
            "set `period`, or sample it into an array."
        )
