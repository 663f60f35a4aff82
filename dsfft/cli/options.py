"""The options of `dsfft run`, by the panel of its help."""

from typing import Annotated, Any

import typer

_FUNCTION, _ARRAY, _TABLE = "A function or a model", "An array", "A table"
_GOAL, _JOB = "What to find", "Where to run"


def _flag(panel: str, metavar: str | None, text: str, *names: str, default: bool = False) -> Any:
    """`default` shows the default. Older Typers would print every None."""
    return typer.Option(
        *names, help=text, metavar=metavar, rich_help_panel=panel, show_default=default
    )


Text = str | None

Sources = Annotated[
    list[str],
    typer.Argument(
        metavar="SOURCE...",
        help="The path, URL or glob of an array or a table; a function as module:name or "
        "file.py:name; or umbridge+http://host:port/model.",
    ),
]
Out = Annotated[
    Text, typer.Option("--out", "-o", metavar="STORE", help="The result: a Zarr path or URL.")
]

Dim = Annotated[int | None, _flag(_FUNCTION, "D", "A periodic function's number of axes.")]
Bandwidth = Annotated[Text, _flag(_FUNCTION, "N", "Frequencies per axis: one number, or 20,20,8.")]
Period = Annotated[Text, _flag(_FUNCTION, "P", "One or one per axis, such as 2pi. Default: 1.")]
Shape = Annotated[
    Text, _flag(_FUNCTION, "N", "For a function of grid indices: 64,64,8, or one with --dim.")
]
Inputs = Annotated[
    Text, _flag(_FUNCTION, "FILE", "A model's distributions, as TOML or a SALib parameter file.")
]
Outputs = Annotated[Text, _flag(_FUNCTION, "N", "Several outputs: their count, or lift,drag.")]
Missing = Annotated[
    Text, _flag(_FUNCTION, "HOW", "For a failed run: raise (the default), or skip to go on.")
]
Vectorized = Annotated[
    bool,
    _flag(
        _FUNCTION, None, "Whether the function takes many points at a time, or one.", default=True
    ),
]

Variable = Annotated[Text, _flag(_ARRAY, "NAME", "The array, in a file that has several.")]
Select = Annotated[
    list[str] | None,
    _flag(_ARRAY, "AXIS=VALUE", "Take a part: level=500, or time=2019-03..2019-05. Repeatable."),
]
Axes = Annotated[Text, _flag(_ARRAY, "AXES", "Transform only these axes: time, or 0,2.")]
OffGrid = Annotated[bool, _flag(_ARRAY, None, "Give lines fractional frequencies.", "--off-grid")]
BlindSpot = Annotated[
    float,
    _flag(_ARRAY, "SHARE", "The share of a store's chunks that may differ unseen.", default=True),
]

X = Annotated[
    Text, _flag(_TABLE, "COLUMN", "The time; or date,time; or the inputs, with --inputs.", "--x")
]
Y = Annotated[Text, _flag(_TABLE, "COLUMN", "The values: one column, or several.", "--y")]
Error = Annotated[Text, _flag(_TABLE, "COLUMN", "Each row's standard deviation.")]
Band = Annotated[
    Text, _flag(_TABLE, "COLUMN", "A label whose rows have their own level and scale.")
]
By = Annotated[Text, _flag(_TABLE, "COLUMN", "Each row's object. The result is a catalogue.")]
FrequencyRange = Annotated[Text, _flag(_TABLE, "LOW,HIGH", "In cycles per unit of time.")]

K = Annotated[
    Text, _flag(_GOAL, "K", "At most K modes. Default: all above the noise.", "-k", "--k")
]
Tol = Annotated[
    float | None, _flag(_GOAL, "E", "Stop at this error, relative to the standard deviation.")
]
Noise = Annotated[
    float | None, _flag(_GOAL, "SIGMA", "A sample's standard deviation. Default: estimated.")
]
MaxSamples = Annotated[Text, _flag(_GOAL, "N", "Cap on points or entries, such as 1e6.")]
MaxBytes = Annotated[Text, _flag(_GOAL, "SIZE", "Cap on bytes read, such as 2GB.")]
Method = Annotated[
    str, _flag(_GOAL, "NAME", "auto, regression, phaseshift or dense.", default=True)
]
Seed = Annotated[int, _flag(_GOAL, "N", "The same seed samples the same points.", default=True)]

Workers = Annotated[
    int | None, _flag(_JOB, "N", "Local Dask processes, or 0 for none. Default: one per core.")
]
Scheduler = Annotated[Text, _flag(_JOB, "ADDRESS", "Use the Dask cluster at this address.")]
TaskTimeout = Annotated[float | None, _flag(_JOB, "SECONDS", "Retry a task that takes longer.")]
Overwrite = Annotated[
    bool, _flag(_JOB, None, "Replace the store's job instead of resuming it.", "--overwrite")
]
DryRun = Annotated[
    bool, _flag(_JOB, None, "Print the plan and its likely cost, and sample nothing.", "--dry-run")
]
Progress = Annotated[bool | None, _flag(_JOB, None, "Report each round. Default: on a terminal.")]
