"""The interface of release 0.1.0, which every later release keeps."""

import inspect

import pytest
from typer.main import get_command

import dsfft
from dsfft.cli import _app
from tests.support.spectra import spectrum_of

CALLS = {
    dsfft.transform: """signal, k=None, *, method="auto", tol=None, noise=None, max_samples=None,
        max_bytes=None, off_grid=False, seed=0, workers=None, client=None, store=None,
        overwrite=False, progress=None, variable=None, storage_options=None, task_timeout=None""",
    dsfft.Function: "f, dim=None, bandwidth=None, *, period=1.0, vectorized=True",
    dsfft.GridFunction: "f, shape, *, vectorized=True",
    dsfft.open_array: "path_or_url, variable=None, *, storage_options=None",
    dsfft.load: "store, *, storage_options=None",
    dsfft.PhaseShift: 'blocks="auto", oversampling=5, tilt="auto", shuffle=False',
    dsfft.Spectrum.save: "self, store, *, overwrite=False, storage_options=None",
    dsfft.Spectrum.to_dense: "self, *, max_bytes=2 * 10**9",
    dsfft.Spectrum.to_dask: 'self, chunks="auto"',
}
FLAGS = {
    "run": """--out -o --dim --bandwidth --period --shape --no-vectorized --variable -k --tol
        --noise --max-samples --max-bytes --off-grid --method --seed --workers --scheduler
        --task-timeout --overwrite --dry-run --progress --no-progress --storage-option""",
    "show": "--json --top --storage-option",
    "plot": "--out -o --storage-option",
    "export": "--out -o --storage-option",
    "demo": "--out -o --workers",
}
REPORT = """status message warning residual samples rounds seconds method noise standard_error
    missing chunks_read chunks_total bytes_read bytes_total share_read history"""


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.__name__)
def test_arguments_keep_their_names_places_and_defaults(call):
    old = inspect.signature(eval(f"lambda {' '.join(CALLS[call].split())}: None")).parameters
    new = inspect.signature(call).parameters
    for place, (name, was) in enumerate(old.items()):
        assert (new[name].kind, new[name].default) == (was.kind, was.default)
        assert was.kind is was.KEYWORD_ONLY or list(new)[place] == name
    assert all(new[name].default is not new[name].empty for name in new.keys() - old.keys())


@pytest.mark.parametrize("command", FLAGS)
def test_flags_are_kept(command):
    options = get_command(_app).commands[command].params
    flags = {flag for option in options for flag in option.opts + option.secondary_opts}
    assert {*FLAGS[command].split(), "--traceback"} <= flags


def test_results_keep_their_fields():
    spectrum = spectrum_of([1], [1], (8,))
    assert set(REPORT.split()) <= set(dir(spectrum.report))
    indices = {"first_order", "total", "pairwise", "variance", "names"}
    assert indices <= set(dir(spectrum.sensitivity()))
