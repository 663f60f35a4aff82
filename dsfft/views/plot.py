"""One figure of a result."""

from typing import TYPE_CHECKING

from dsfft.core.errors import require
from dsfft.views.axes import printable, shorten
from dsfft.views.base import View
from dsfft.views.panels import VERBATIM
from dsfft.views.text import count

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Characters of a title that fit across the figure.
_TITLE_WIDTH = 110


def plot(view: View, *, pyplot: bool = True) -> "Figure":
    """With `pyplot=False` the figure has no window and needs no display."""
    options = {"figsize": (11, 7.6), "layout": "constrained"}
    if pyplot:
        figure = require("matplotlib.pyplot", "plot", "Plotting").figure(**options)
    else:
        figure = require("matplotlib.figure", "plot", "Plotting").Figure(**options)
    view.draw(figure)
    said = dict(view.facts())
    found = f"{view.title()} from {count(view.report.samples, 'sample')}: {said['status']}"
    lines = [shorten(printable(line), _TITLE_WIDTH) for line in (found, said.get("signal", ""))]
    figure.suptitle("\n".join(lines).strip(), **VERBATIM)
    return figure
