"""A result for notebooks. It sets no text colour, so it suits light and dark themes."""

from html import escape

from dsfft.views.axes import printable
from dsfft.views.base import View
from dsfft.views.text import TOP

_COLOURS = {"exact": "#2e9e5b", "approximate": "#3b82c4", "incomplete": "#e08a1e"}
# These classes keep MathJax from typesetting a name that holds dollar signs.
_NO_MATH = "tex2jax_ignore mathjax_ignore"


def as_html(view: View) -> str:
    summary = "".join(
        f"<tr>{_cell('th', label)}{_cell('td', value)}</tr>" for label, value in view.facts()
    )
    table = view.listing(TOP)

    def row(tag: str, texts: list[str]) -> str:
        cells = (_cell(tag, text, right=i < table.numeric) for i, text in enumerate(texts))
        return f"<tr>{''.join(cells)}</tr>"

    modes = ""
    if table.rows:
        body = "".join(row("td", texts) for texts in table.rows)
        modes = f"<table><thead>{row('th', table.header)}</thead><tbody>{body}</tbody></table>"
    colour = _COLOURS.get(view.report.status, "gray")
    return (
        f'<div class="{_NO_MATH}" style="border-left: 4px solid {colour}; padding-left: 0.8em">'
        f"<strong>dsfft.{view.heading}</strong><table>{summary}</table>{modes}"
        f"<small>{escape(table.footer)}</small></div>"
    )


def _cell(tag: str, text: str, right: bool = False) -> str:
    style = f"text-align: {'right' if right else 'left'}; padding: 0.1em 0.6em"
    return f'<{tag} style="{style}">{escape(printable(text))}</{tag}>'
