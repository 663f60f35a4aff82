"""A spectrum in words and as a short table, for the terminal, `repr` and notebooks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dsfft.core.expansion import Expansion
from dsfft.core.problem import Problem
from dsfft.views.axes import axis_names, axis_units, extents, inverse, printable, shorten

# Decimals of a fractional frequency. Exports keep all of them.
_DECIMALS = 4
# Characters that the axes of one mode may take, so that its row fits a 100-column terminal.
_MODE_WIDTH = 50


class Table(NamedTuple):
    """The first `numeric` columns align right. `footer` says how many modes were left out."""

    header: list[str]
    rows: list[list[str]]
    footer: str
    numeric: int = 3


def count(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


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


def share(part: int, whole: int) -> str:
    percent = 100 * part / whole
    return f"{percent:.3g}%" if percent < 100 else f"{percent:.0f}%"


def stored_cost(chunks: int, size: int, extent: tuple[int, int]) -> str:
    """Chunks and bytes read against the `extent` (chunks, bytes) of the whole array."""
    text = f"{byte_size(size)} of {byte_size(extent[1])} ({share(size, extent[1])})"
    return f"{chunks:,} of {count(extent[0], 'chunk')}, {text}" if extent[0] else text


def describe_problem(problem: Problem) -> str:
    axes = count(problem.dim, "axis", "axes")
    if problem.continuous:
        text = f"function of {axes}, bandwidth {_per_axis(problem.shape, 'd')}"
        periods = problem.period or (1.0,)
        return text if set(periods) == {1.0} else f"{text}, period {_per_axis(periods, 'g')}"
    if problem.dim > 6:
        return f"{problem.kind} of {axes}, length {_per_axis(problem.shape, 'd')}"
    text = f"{problem.kind} of shape {' x '.join(map(str, problem.shape))}"
    if problem.names:
        text += f" ({', '.join(map(shorten, axis_names(problem)))})"
    return text


def _per_axis(values: Sequence[float], style: str) -> str:
    if len(set(values)) == 1:
        return format(values[0], style)
    if len(values) > 6:
        return f"{min(values):{style}} to {max(values):{style}}"
    return f"({', '.join(format(value, style) for value in values)})"


def facts(expansion: Expansion) -> list[tuple[str, str]]:
    """Labelled lines about the job, with the status and the cost first."""
    report = expansion.report
    checked = not math.isnan(report.residual)
    residual = f"residual {report.residual:.3g}" if checked else "not checked"
    cost = f"{count(report.samples, 'sample')} in {count(report.rounds, 'round')}"
    lines = [
        ("status", f"{report.status}, {residual}"),
        ("cost", f"{cost}, {report.seconds:,.2f} s"),
    ]
    if report.bytes_total:
        extent = report.chunks_total, report.bytes_total
        lines.append(("read", stored_cost(report.chunks_read, report.bytes_read, extent)))
    if report.message:
        lines.append(("note", printable(" ".join(report.message.split()))))
    lines.append(("method", printable(report.method)))
    lines.append(("signal", describe_problem(expansion.problem)))
    if report.missing:
        lines.append(("gaps", f"{count(report.missing, 'entry', 'entries')} left out of the fit"))
    if report.noise > 0 and report.status != "exact":
        error = f"standard error {report.standard_error:.3g} per coefficient"
        lines.append(("noise", f"{report.noise:.3g} per sample, {error}"))
    modes = f"{len(expansion):,}"
    if expansion.frequencies.dtype.kind == "f":
        modes += ", off the grid"
    if expansion.real and len(expansion) > 1:
        modes += ", of a real signal"
    return [*lines, ("modes", modes)]


def mode_table(expansion: Expansion, top: int) -> Table:
    """The `top` largest modes. Where axes have a physical scale, each axis of a mode has a row."""
    problem = expansion.problem
    names = [shorten(name) for name in axis_names(problem)]
    units = [shorten(unit) for unit in axis_units(problem)]
    lengths = extents(problem)
    physical = not np.isnan(lengths).all()
    rows = []
    for index, (frequency, coefficient) in enumerate(
        zip(expansion.frequencies[:top], expansion.coefficients[:top], strict=True)
    ):
        phase = round(float(np.angle(coefficient)), 3) + 0.0
        lead = [str(index), f"{abs(coefficient):.5g}", f"{phase:.3f}"]
        axes = np.flatnonzero(np.abs(frequency) >= 0.5 * 10.0**-_DECIMALS)
        if not len(axes):
            rows.append([*lead, "constant", *[""] * 2 * physical])
        elif not physical:
            rows.append([*lead, _compact(frequency, axes, names)])
        else:
            for axis in axes:
                term = _term(names[axis], frequency[axis])
                rows.append([*lead, term, *_scaled(frequency[axis] / lengths[axis], units[axis])])
                lead = ["", "", ""]
    header = ["mode", "magnitude", "phase"]
    header += ["cycles", "frequency", "period"] if physical else ["frequency"]
    left = len(expansion) - top
    return Table(header, rows, f"... and {count(left, 'more mode')}" if left > 0 else "")


def _term(name: str, cycles: float) -> str:
    return f"{name}={cycles:.{_DECIMALS}f}" if isinstance(cycles, float) else f"{name}={cycles}"


def _scaled(frequency: float, unit: str) -> list[str]:
    """The cells for a physical frequency and its period."""
    if math.isnan(frequency):
        return ["", ""]
    return [f"{frequency:.7g} {inverse(unit)}".strip(), f"{1 / abs(frequency):.7g} {unit}".strip()]


def _compact(frequency: np.ndarray, axes: np.ndarray, names: list[str]) -> str:
    terms: list[str] = []
    for axis in axes:
        # Three axes are always shown, whatever their width.
        if len(terms) >= 3 and len(axes) - len(terms) > 2 and len(" ".join(terms)) > _MODE_WIDTH:
            return f"{' '.join(terms)} ... (+{len(axes) - len(terms)} axes)"
        terms.append(_term(names[axis], frequency[axis]))
    return " ".join(terms)


def fact_lines(lines: list[tuple[str, str]]) -> list[str]:
    width = max(len(label) for label, _ in lines)
    return [f"{label:<{width}}  {value}" for label, value in lines]


def table_lines(table: Table) -> list[str]:
    """The header, the rows and the footer in aligned columns; nothing for an empty table."""
    if not table.rows:
        return []
    rows = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            cell.rjust(width) if column < table.numeric else cell.ljust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]
    return [*lines, table.footer] if table.footer else lines


def as_text(expansion: Expansion, top: int) -> str:
    lines = fact_lines(facts(expansion)) + table_lines(mode_table(expansion, top))
    return "\n  ".join(["<dsfft.Spectrum>", *lines])
