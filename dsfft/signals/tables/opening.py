"""The `Table` of something that was given as an array, and turned out to be rows."""

from collections.abc import Mapping
from typing import Any

from dsfft.core.errors import require
from dsfft.signals.files.source import TabularError
from dsfft.signals.tables.sources import Extension
from dsfft.signals.tables.table import Table


def as_table(
    source: Any,
    found: TabularError,
    storage_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> Table:
    """`found` is what opening `source` as an array raised. `options` are keywords of `Table`."""
    options = {name: value for name, value in options.items() if value is not None}
    if found.columns is not None:
        frame = require("pandas", "tables", "A series on uneven times").DataFrame(found.columns)
        frame.attrs["units"] = {found.x: found.unit}
        return Table(frame, **{"x": found.x, "y": found.y, **options})
    if found.extension is not None:
        source = Extension(source, found.extension)
    return Table(source, **{"y": found.y, **options}, storage_options=storage_options)
