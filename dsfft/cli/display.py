"""Printing. Everything goes through `rich.text.Text`, so nothing is read as markup."""

from rich.console import Console
from rich.text import Text

from dsfft.core.secrets import redact
from dsfft.views.axes import printable
from dsfft.views.base import View
from dsfft.views.text import Facts, Listing, fact_lines, table_lines

_GOOD_AND_BAD = {"exact": "green", "approximate": "cyan", "incomplete": "yellow"}


def _print(lines: list[Text], stderr: bool = False) -> None:
    # The terminal wraps long lines. Rich would break them, and paths with them.
    Console(stderr=stderr, soft_wrap=True).print(Text("\n").join(lines))


def say(text: str, *, label: str = "", style: str = "") -> None:
    """A message on standard error."""
    lines = [Text(printable(line)) for line in text.rstrip().split("\n")]
    if label:
        lines[0] = Text.assemble((label, style), " ", lines[0])
    _print(lines, stderr=True)


def print_facts(pairs: Facts) -> None:
    pairs = [(label, printable(redact(value))) for label, value in pairs]
    lines = []
    for (label, value), line in zip(pairs, fact_lines(pairs), strict=True):
        text = Text(line)
        text.stylize("dim", 0, len(label))
        if label == "status":
            colour = _GOOD_AND_BAD.get(value.partition(",")[0], "")
            text.stylize(f"bold {colour}", len(line) - len(value))
        elif label == "warning":
            text.stylize("not dim yellow")
        lines.append(text)
    _print(lines)


def print_table(table: Listing) -> None:
    if lines := table_lines(table):
        _print([Text(), Text(lines[0], "bold"), *map(Text, lines[1:])])


def print_view(view: View, top: int, *more: tuple[str, str]) -> None:
    print_facts([*view.facts(), *more])
    print_table(view.listing(top))
