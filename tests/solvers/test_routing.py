"""Which search "auto" runs on an array or a grid, and that every route agrees with `fftn`."""

import warnings
from math import prod

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import dsfft
from dsfft.core import memory
from dsfft.core.errors import IncompleteWarning
from tests.support.arrays import assert_largest, assert_spectrum, sparse_array, tones, white

pytestmark = pytest.mark.slow

SHAPE = (512, 768)
LEAKY = 2 * tones(SHAPE, [[20.3, -100.5], [200.7, 31.1], [-77.5, 300.4]], [3, 2j, 1]).real
SPARSE = sparse_array(SHAPE, 10, real=True)
BLOCK = np.where((np.arange(512) // 128 == 1)[:, None], np.nan, SPARSE)
DATA = {"sparse": SPARSE, "noise": white(SHAPE), "leaky": LEAKY, "gappy": BLOCK}


class Counted:
    """A grid function over an array."""

    def __init__(self, x):
        self.x, self.samples = x, 0

    def __call__(self, index):
        self.samples += len(index)
        return self.x[tuple(index.T)]


def as_medium(medium, x, folder):
    if medium == "npy":
        np.save(folder / "x.npy", x)
        return folder / "x.npy"
    if medium == "zarr":
        return zarr.create_array({}, data=x, chunks=(64, 64), compressors=None)
    return dsfft.GridFunction(Counted(x), x.shape) if medium == "grid" else x


@st.composite
def large_shapes(draw):
    """Shapes of 2^18 to 2^19 entries, too many for "auto" to begin with a dense FFT."""
    lengths = st.sampled_from([1, 2, 2, 3, 4, 5, 7, 8, 9, 12, 16, 17, 31, 64, 100, 243, 257, 1024])
    shape = draw(st.lists(lengths, max_size=12))
    while prod(shape) > 2**18:
        shape.pop()
    least = -(-(2**18) // prod(shape))
    last = draw(st.integers(least, max(least, 2**19 // prod(shape))))
    return tuple(draw(st.permutations([*shape, last])))


@settings(max_examples=60)
@given(
    shape=large_shapes(),
    dtype=st.sampled_from(["f2", "f4", "f8", ">f4", ">f8", "c8", "c16", ">c16", "i4"]).map(
        np.dtype
    ),
    order=st.sampled_from("CF"),
    count=st.integers(1, 8),
    spare=st.sampled_from([None, 0, 7]),
    seed=st.integers(0, 2**32),
)
def test_the_sparse_path_agrees_with_fftn(shape, dtype, order, count, spare, seed):
    scale = 2**26 if dtype.kind == "i" else 1
    clean = scale * sparse_array(shape, count, seed, real=dtype.kind != "c")
    modes = np.count_nonzero(abs(np.fft.fftn(clean, norm="forward")) > 1e-9 * scale)
    x = (np.rint(clean) if dtype.kind == "i" else clean).astype(dtype, order=order)
    spectrum = dsfft.transform(x, None if spare is None else modes + spare, seed=seed)
    atol = 1 if dtype.kind == "i" else max(1e-11, 8 * np.finfo(dtype).eps)
    assert_spectrum(spectrum, x.astype(complex), atol)
    if dtype.kind != "i" and dtype.itemsize > 2:  # coarse rounding is noise, which may take more
        assert (spectrum.report.method, spectrum.report.status) == ("lines", "exact")
        assert len(spectrum.coefficients) == modes and spectrum.report.samples <= x.size // 32


@settings(max_examples=60)
@given(
    shape=st.lists(st.integers(1, 24), min_size=1, max_size=4).map(tuple),
    count=st.integers(1, 6),
    real=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_a_grid_function_agrees_with_fftn(shape, count, real, seed):
    f = Counted(x := sparse_array(shape, min(count, prod(shape)), seed, real))
    spectrum = dsfft.transform(dsfft.GridFunction(f, shape), 12, seed=seed)
    assert_spectrum(spectrum, x)
    assert spectrum.report.status == "exact"
    assert spectrum.report.samples == f.samples <= min(1.5 * x.size, 3000)


def test_a_small_grid_that_is_not_sparse_is_sampled_whole():
    f = Counted(x := white((30, 40)))
    spectrum = dsfft.transform(dsfft.GridFunction(f, x.shape), 20)
    assert_largest(spectrum, x, 20)
    assert spectrum.report.method == "dense" and f.samples < 1.3 * x.size


def test_a_grid_on_which_lines_would_break_the_budget_is_sampled_whole():
    x = np.cos(0.1234 * np.arange(2**20)) + np.cos(np.arange(2**20))
    assert_largest(dsfft.transform(dsfft.GridFunction(Counted(x), x.shape), 50), x, 50, 0.01)


def test_a_grid_of_more_points_than_an_integer_holds():
    shape, w = (3, 2**40, 1, 1000, 2**31 - 1), np.array([1, -(2**38) + 1, 0, 499, 12345])

    def f(index):
        turns = index.astype(object) * w.astype(object) % shape / np.array(shape, dtype=object)
        return np.exp(2j * np.pi * turns.sum(axis=1).astype(float))

    spectrum = dsfft.transform(dsfft.GridFunction(f, shape))
    assert spectrum.report.status == "exact" and spectrum.frequencies.tolist() == [w.tolist()]
    with pytest.raises(ValueError, match='too many for method="dense"'):
        dsfft.transform(dsfft.GridFunction(f, shape), method="dense")


@pytest.mark.parametrize("medium", ["memory", "npy", "zarr"])
def test_data_that_is_not_sparse_gets_a_dense_fft_after_a_short_search(medium, tmp_path):
    rounds = []
    x = DATA["noise"]
    spectrum = dsfft.transform(as_medium(medium, x, tmp_path), 20, progress=rounds.append)
    assert_largest(spectrum, x, 20)
    report = spectrum.report
    assert (report.method, report.samples) == ("dense", x.size) and "every entry" in report.message
    assert rounds[-2].samples <= x.size // (8 if medium == "zarr" else 32)


@pytest.mark.parametrize("k", [2, 10, 100])
@pytest.mark.parametrize("medium", ["memory", "npy", "zarr"])
def test_lines_between_bins_give_the_largest_true_coefficients(medium, k, tmp_path):
    assert_largest(dsfft.transform(as_medium(medium, LEAKY, tmp_path), k), LEAKY, k, share=0.01)


@pytest.mark.parametrize("name", ["leaky", "gappy"])
def test_boxes_take_over_from_lines_in_a_file_that_may_not_be_read_whole(name, tmp_path):
    clean = np.tile(SPARSE, (2, 2)) if name == "gappy" else np.cos(0.1234 * np.arange(2**21))
    x = clean.copy()
    x[256:512] = np.nan if name == "gappy" else x[256:512]
    spectrum = dsfft.transform(as_medium("npy", x, tmp_path), 20, max_bytes=x.nbytes // 2)
    assert_largest(spectrum, clean, 20, share=1e-6)
    assert spectrum.report.method == "boxes"


def test_a_chunked_array_under_a_budget_too_small_for_boxes(tmp_path):
    spectrum = dsfft.transform(as_medium("zarr", SPARSE, tmp_path), 20, max_samples=1500)
    assert_spectrum(spectrum, SPARSE)
    assert spectrum.report.status == "exact"


@pytest.mark.slow
def test_boxes_leave_a_crowd_of_lines_to_the_fft_in_a_few_rounds():
    x = (sparse_array((128, 128, 256), 800, real=True) + white((128, 128, 256))).astype("f4")
    spectrum = dsfft.transform(zarr.create_array({}, data=x, chunks=(16, 32, 32)))
    report = spectrum.report
    assert (report.method, report.bytes_read) == ("dense", x.nbytes) and report.rounds <= 5
    assert_largest(spectrum, x, 1600, share=1e-5)


def test_a_large_chunked_array_is_read_whole_in_slabs_and_each_chunk_once():
    x = white((130, 1, 150, 140)).astype(np.float32)
    stored = zarr.create_array({}, data=x, chunks=(50, 1, 64, 64), compressors=None)
    spectrum = dsfft.transform(stored, 10, method="dense")
    assert_largest(spectrum, x, 10, share=1e-5)
    report = spectrum.report
    assert (report.samples, report.chunks_read, report.bytes_read) == (x.size, 27, x.nbytes)


@pytest.mark.parametrize("noise", [0, 0.5])
@pytest.mark.parametrize("gaps", ["few", "many", "block"])
def test_a_large_array_with_gaps(gaps, noise):
    x = BLOCK if gaps == "block" else np.where(white(SHAPE) > 3 * (gaps == "few"), np.nan, SPARSE)
    spectrum = dsfft.transform(x + noise * white(SHAPE, 1), 20)
    report = spectrum.report
    assert_spectrum(spectrum, SPARSE, atol=max(1e-11, 5 * report.standard_error))
    assert report.status == ("approximate" if noise else "exact") and report.standard_error < 0.02
    if report.method == "dense":
        assert report.missing == np.isnan(x).sum()


def test_a_noisy_sparse_array_needs_few_entries():
    x = sparse_array((2**21,), 20)
    spectrum = dsfft.transform(x + 0.3 * white(x.shape), 20)
    assert_spectrum(spectrum, x, atol=5 * spectrum.report.standard_error)
    assert spectrum.report.samples < x.size // 100 and spectrum.report.standard_error < 0.02


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", [(2**18,), (61, 67, 70)])
def test_a_changed_region_is_not_exact(shape, seed):
    x = sparse_array(shape, 10, seed)
    x.flat[x.size // 3 : x.size // 3 + x.size // 25] *= 2
    assert dsfft.transform(x, 10, seed=seed).report.status == "approximate"


def test_spikes_that_no_sample_meets():
    x = np.zeros(SHAPE)
    x[100, 200], x[3, 700] = 5, -2
    assert_largest(dsfft.transform(x + 1, 10), x + 1, 10)
    # Beside other modes they cannot be seen, and the report owns to that.
    assert "unread" in dsfft.transform(SPARSE + x).report.message
    assert dsfft.transform(SPARSE + x, method="dense").report.status == "approximate"


@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize("medium", ["memory", "npy", "zarr", "grid"])
def test_the_budgets_are_hard_caps(medium, name, tmp_path):
    x = np.nan_to_num(DATA[name]) if medium == "grid" else DATA[name]
    signal = as_medium(medium, x, tmp_path)
    budgets = [(1, None), (3000, None)]
    if medium in ("npy", "zarr"):
        budgets += [(None, 10), (None, x.nbytes // 3), (x.size, x.nbytes), (3000, x.nbytes + 9000)]
    for samples, size in budgets:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", IncompleteWarning)
            spectrum = dsfft.transform(signal, 20, max_samples=samples, max_bytes=size)
        report = spectrum.report
        assert report.samples <= (samples or x.size) and report.bytes_read <= (size or np.inf)
        if report.status == "exact":
            assert_spectrum(spectrum, SPARSE)
        if samples == 1 or size == 10:
            assert report.status == "incomplete"


@pytest.mark.parametrize("budget", [{"max_samples": 999}, {"max_bytes": 7999}])
def test_dense_refuses_a_budget_that_it_would_break(budget, tmp_path):
    with pytest.raises(ValueError, match=f"reads all .* {next(iter(budget))} is"):
        dsfft.transform(as_medium("npy", np.ones(1000), tmp_path), method="dense", **budget)


def test_no_dense_fft_is_begun_that_would_not_fit(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 10**8)
    x = np.broadcast_to(white(2**20), (16, 2**20))
    with pytest.raises(ValueError, match="GB of memory"):
        dsfft.transform(x, 5, method="dense")
    with pytest.warns(IncompleteWarning):
        assert dsfft.transform(x).report.samples < x.size // 4


class Stop(Exception):
    pass


@pytest.mark.parametrize("name, budget", [("noise", None), ("leaky", 5000)])
def test_a_job_resumes_in_any_of_its_searches(name, budget, tmp_path):
    whole = dsfft.transform(DATA[name], 10, max_samples=budget)
    for last in (1, whole.report.rounds - 1, whole.report.rounds):

        def stop(state, last=last):
            if state.round == last:
                raise Stop

        job = {"max_samples": budget, "store": tmp_path / f"{last}.zarr"}
        with pytest.raises(Stop):
            dsfft.transform(DATA[name], 10, progress=stop, **job)
        resumed = dsfft.transform(DATA[name], 10, **job)
        np.testing.assert_array_equal(resumed.coefficients, whole.coefficients)
        assert resumed.report.history[-1] == whole.report.history[-1]
        assert resumed.report.method == whole.report.method


def test_a_larger_budget_goes_on_from_the_stored_entries(tmp_path):
    x, store = DATA["noise"], tmp_path / "out.zarr"
    with pytest.warns(IncompleteWarning):
        dsfft.transform(x, 10, max_samples=2000, store=store)
    spectrum = dsfft.transform(x, 10, store=store)
    assert_largest(spectrum, x, 10)
    assert spectrum.report.samples == x.size
