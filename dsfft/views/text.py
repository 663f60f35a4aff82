"""A result in words and as a short table, for the terminal, `repr` and notebooks."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from dsfft.core.problem import Problem
from dsfft.core.report import Report
from dsfft.views.axes import axis_names, printable, shorten

if TYPE_CHECKING:
    from dsfft.views.base import View

#: The rows that `repr`, notebooks and `dsfft run` list.
TOP = 10
# Up to this many axes are described one by one.
_FEW_AXES = 6
# What `report.missing` counts, where that is not failed runs: a label and a noun.
_MISSING = {"array": ("gaps", "entry", "entries"), "series": ("gaps", "row")}

#: (label, text) pairs.
Facts = list[tuple[str, str]]


class Listing(NamedTuple):
    """The first `numeric` columns align right. `footer` says how many rows were left out."""

    header: list[str]
    rows: list[list[str]]
    footer: str
    numeric: int = 3


Table = Listing


def count(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def left_out(total: int, top: int, noun: str, plural: str = "") -> str:
    """The footer of a listing that shows `top` of `total` rows."""
    if total <= top:
        return ""
    return f"... and {count(total - top, f'more {noun}', plural and f'more {plural}')}"


def large(number: int) -> str:
    """A whole number that may be far beyond the range of a float, such as 20^1000."""
    if number < 10**12:
        return f"{number:,}"
    exponent, fraction = divmod(math.log10(number), 1)
    digits, _, carry = f"{10**fraction:.1e}".partition("e")
    return f"{digits}e{int(exponent) + int(carry)}"


def byte_size(number: int) -> str:
    for power, unit in enumerate(("B", "kB", "MB", "GB", "TB", "PB")):
        if number < 999.5 * 1000**power:
            return f"{number / 1000**power:.3g} {unit}"
    return f"{large(number)} B"


def percent(share: float) -> str:
    return f"{100 * share:.3g}%" if share < 1 else f"{100 * share:,.0f}%"


def stored_cost(chunks: int, size: int, extent: tuple[int, int]) -> str:
    """Chunks and bytes read against the `extent` (chunks, bytes) of the whole array."""
    text = f"{byte_size(size)} of {byte_size(extent[1])} ({percent(size / extent[1])})"
    return f"{chunks:,} of {count(extent[0], 'chunk')}, {text}" if extent[0] else text


def describe_problem(problem: Problem) -> str:
    text = _describe_domain(problem)
    if problem.variable:
        text = f"{shorten(printable(problem.variable), 64)}: {text}"
    if problem.axes is not None:
        names = axis_names(problem)
        text += f", along {', '.join(shorten(names[axis]) for axis in problem.axes)}"
    if problem.outputs is not None:
        text += f", {count(len(problem.outputs), 'output')}"
    return text


def _describe_domain(problem: Problem) -> str:
    axes = count(problem.dim, "axis", "axes")
    if problem.kind == "model":
        return f"model of {count(problem.dim, 'input')}"
    if problem.kind == "series":
        return f"series of {count(problem.size, 'row')} along {shorten(axis_names(problem)[0])}"
    if problem.kind == "function":
        text = f"function of {axes}, bandwidth {_per_axis(problem.shape, 'd')}"
        periods = problem.period or (1.0,)
        return text if set(periods) == {1.0} else f"{text}, period {_per_axis(periods, 'g')}"
    if problem.dim > _FEW_AXES:
        return f"{problem.kind} of {axes}, length {_per_axis(problem.shape, 'd')}"
    text = f"{problem.kind} of shape {' x '.join(map(str, problem.shape))}"
    if problem.names:
        text += f" ({', '.join(map(shorten, axis_names(problem)))})"
    return text


def _per_axis(values: Sequence[float], style: str) -> str:
    if len(set(values)) == 1:
        return format(values[0], style)
    if len(values) > _FEW_AXES:
        return f"{min(values):{style}} to {max(values):{style}}"
    return f"({', '.join(format(value, style) for value in values)})"


def job_facts(report: Report, problem: Problem) -> Facts:
    """Labelled lines about a job, with its status and its doubts first."""
    lines = [("status", f"{report.status}, {_errors(report)}")]
    if report.warning:
        lines.append(("warning", " ".join(report.warning.split())))
    cost = f"{count(report.samples, 'sample')} in {count(report.rounds, 'round')}"
    lines.append(("cost", f"{cost}, {report.seconds:,.2f} s"))
    if report.bytes_total:
        extent = report.chunks_total, report.bytes_total
        lines.append(("read", stored_cost(report.chunks_read, report.bytes_read, extent)))
    if report.blind_spot > 0:
        unseen = f"{percent(report.blind_spot)} of the chunks could differ unseen"
        lines.append(("blind spot", f"{unseen} (95% confidence)"))
    if report.message:
        lines.append(("note", " ".join(report.message.split())))
    lines += [("method", report.method), ("signal", describe_problem(problem))]
    if report.missing:
        label, *nouns = _MISSING.get(problem.kind, ("failed", "run"))
        lines.append((label, f"{count(report.missing, *nouns)} left out of the fit"))
    if report.noise > 0 and report.status != "exact":
        error = f"standard error {report.standard_error:.3g} per coefficient"
        lines.append(("noise", f"{report.noise:.3g} per sample, {error}"))
    return lines


def _errors(report: Report) -> str:
    parts = []
    # An exact fit leaves rounding errors, which the residual alone describes.
    if not math.isnan(report.unexplained) and report.status != "exact":
        parts.append(f"{percent(report.unexplained)} of the variance unexplained")
    if not math.isnan(report.residual):
        parts.append(f"residual {report.residual:.3g}")
    return ", ".join(parts) or "not checked"


def fact_lines(facts: Facts) -> list[str]:
    width = max(len(label) for label, _ in facts)
    return [printable(f"{label:<{width}}  {value}") for label, value in facts]


def table_lines(table: Listing) -> list[str]:
    """The header, the rows and the footer in aligned columns; nothing for an empty table."""
    if not table.rows:
        return []
    rows = [list(map(printable, row)) for row in (table.header, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            cell.rjust(width) if column < table.numeric else cell.ljust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]
    return [*lines, printable(table.footer)] if table.footer else lines


def as_text(view: "View") -> str:
    lines = fact_lines(view.facts()) + table_lines(view.listing(TOP))
    return "\n  ".join([f"<dsfft.{view.heading}>", *lines])
