"""Results with several outputs, whose coefficients are (terms, outputs)."""

from dataclasses import replace

import numpy as np

from dsfft.core.expansion import Expansion
from dsfft.core.problem import Problem

#: Outputs that are listed side by side. Exports hold all of them.
OUTPUTS_SHOWN = 3


def by_output(expansion: Expansion) -> np.ndarray:
    """The coefficients as (terms, outputs), whether or not they have an outputs axis."""
    coefficients = expansion.coefficients
    return coefficients[:, None] if coefficients.ndim == 1 else coefficients


def outputs_left_out(problem: Problem) -> str:
    total = len(problem.outputs or ())
    return f"(the first {OUTPUTS_SHOWN} of {total:,} outputs)" if total > OUTPUTS_SHOWN else ""


def pooled(expansion: Expansion) -> Expansion:
    """Several outputs as one, in which a term's share of the variance is its mean share.

    Each output is divided by its standard deviation, so that their units do not matter.
    """
    if expansion.problem.outputs is None:
        return expansion
    magnitudes = np.abs(expansion.coefficients)
    spread = np.linalg.norm(magnitudes[expansion.frequencies.any(axis=1)], axis=0)
    relative = magnitudes / np.where(spread > 0, spread, np.inf)
    problem = replace(expansion.problem, outputs=None)
    shared = np.sqrt(np.mean(relative**2, axis=1))
    # The noise floor is in the outputs' own units, so it does not carry over.
    report = replace(expansion.report, standard_error=0.0)
    return Expansion(expansion.frequencies, shared, report, problem, expansion.real)
