"""The arguments of `transform`."""

from importlib import import_module

import numpy as np
import pytest

import dsfft
from tests.support.problems import random_case


def never(points):
    raise AssertionError("a bad argument must be refused before any sample")


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({"k": 0}, ValueError),
        ({"k": 2.5}, ValueError),
        ({"k": "3"}, TypeError),
        ({"k": True}, TypeError),
        ({"tol": -1}, ValueError),
        ({"noise": np.nan}, ValueError),
        ({"max_samples": 0}, ValueError),
        ({"max_bytes": np.inf}, ValueError),
        ({"seed": -1}, ValueError),
        ({"seed": None}, TypeError),
        ({"method": "fast"}, ValueError),
        ({"method": "dense"}, ValueError),
        ({"method": 3}, TypeError),
        ({"off_grid": True}, ValueError),
        ({"workers": -1}, ValueError),
        ({"progress": "yes"}, TypeError),
        ({"axes": 0}, ValueError),
        ({"blind_spot": 2}, ValueError),
        ({"variable": "x"}, ValueError),
    ],
)
def test_a_bad_argument_is_named(options, kind):
    with pytest.raises(kind, match=next(iter(options))) as caught:
        dsfft.transform(dsfft.Function(never, 3, 8), **options)
    assert isinstance(caught.value, dsfft.DsfftError)


def test_a_bare_callable_is_told_to_become_a_function():
    with pytest.raises(dsfft.DsfftError, match="Function"):
        dsfft.transform(never)


def test_a_pair_is_told_to_become_a_table():
    x = np.random.default_rng(0).random((16, 3))
    with pytest.raises(TypeError, match=r"dsfft\.Table"):
        dsfft.transform((x, x.sum(axis=1)))
    with pytest.warns(UserWarning, match=r"\(2, 16\).*dsfft\.Table"):
        assert dsfft.transform((np.ones(16), np.ones(16))).frequencies.tolist() == [[0, 0]]


@pytest.mark.slow
@pytest.mark.parametrize("library", ["pandas", "pyarrow", "astropy.table", "dask.dataframe"])
def test_a_bare_table_is_read_as_a_series(library):
    times = np.sort(np.random.default_rng(0).uniform(0, 50, 80))
    columns, module = {"time": times, "flux": np.cos(2 * np.pi * times / 7)}, import_module(library)
    make = {"pandas": "DataFrame", "pyarrow": "table", "astropy.table": "Table"}.get(library)
    table = getattr(module, make)(columns) if make else module.from_dict(columns, npartitions=2)
    assert np.abs(dsfft.transform(table).frequencies).max() == pytest.approx(1 / 7)


def test_numpy_numbers_and_whole_floats_are_accepted():
    signal = random_case((8,) * 3, 5).function()
    assert len(dsfft.transform(signal, np.int32(5), max_samples=1e5, seed=np.uint8(1))) == 5


def test_progress_is_told_of_every_round():
    states = []
    report = dsfft.transform(random_case((8,) * 9, 30).function(), progress=states.append).report
    assert [state.round for state in states] == list(range(1, report.rounds + 1))
    assert (states[-1].modes, states[-1].samples) == (30, report.samples)


def test_a_seed_fixes_the_points():
    def points(seed):
        seen, f = [], random_case((8,) * 9, 30).callable()
        dsfft.transform(dsfft.Function(lambda t: seen.append(t.copy()) or f(t), 9, 8), seed=seed)
        return np.vstack(seen)

    assert np.array_equal(points(1), points(1))
    assert not np.array_equal(points(1)[:20], points(2)[:20])
