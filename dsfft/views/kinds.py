"""Which view each kind of result has."""

from pkgutil import resolve_name

from dsfft.core.expansion import Expansion
from dsfft.views.base import ExpansionView

# By name, so that a result imports only what its own view needs.
_VIEWS = {
    "function": "modes:ModesView",
    "grid": "modes:ModesView",
    "array": "modes:ModesView",
    "maps": "maps:MapsView",
    "model": "models:ModelView",
    "series": "series:SeriesView",
}


def view_of(expansion: Expansion) -> ExpansionView:
    problem = expansion.problem
    kind = problem.kind if problem.axes is None else "maps"
    return resolve_name(f"dsfft.views.{_VIEWS[kind]}")(expansion)
