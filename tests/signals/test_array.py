"""Arrays in memory, and what every ArraySignal promises."""

import os
import pickle
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import dsfft
from dsfft import DsfftError, open_array
from dsfft.sampling.points import Points
from tests.support.formats import WRITERS, assert_reads, everything, noise, write

TYPES = ["?", "u1", "i1", ">i2", "<u4", ">i8", "f2", ">f2", "f4", ">f8", "g", "c8", ">c16", "G"]


@pytest.mark.parametrize("dtype", TYPES)
def test_every_numeric_type_gives_its_values(dtype, tmp_path):
    x = np.random.default_rng(0).integers(0, 3, (5, 6)).astype(dtype)
    expected = x.astype(complex if x.dtype.kind == "c" else float)
    assert_reads(x, expected)
    assert_reads(write(tmp_path, "plain.npy", x), expected)


@pytest.mark.parametrize(
    ("stored", "read", "precision"),
    [("f2", "f4", "f2"), (">f4", "f4", "f4"), ("c8", "c8", "f4"), ("i2", "f8", "f8")],
)
def test_precision_is_that_of_the_stored_type(stored, read, precision):
    signal = open_array(np.ones(4, stored))
    assert (signal.dtype, signal.epsilon) == (np.dtype(read), np.finfo(precision).eps)


VIEWS = {
    "fortran": np.asfortranarray,
    "strided": lambda x: x[::2, ::-1, 1::3],
    "transposed": lambda x: x.transpose(1, 2, 0),
    "thin": lambda x: x[3:4, :, None, 2],
    "broadcast": lambda x: np.broadcast_to(x[0, 0], (4, x.shape[2])),
}


@pytest.mark.parametrize("view", VIEWS)
def test_views_of_arrays_and_of_maps(view, tmp_path):
    x = noise((30, 20, 17))
    assert_reads(VIEWS[view](x), VIEWS[view](x))
    mapped = VIEWS[view](np.load(write(tmp_path, "plain.npy", x), mmap_mode="r"))
    signal = assert_reads(mapped, VIEWS[view](x))
    if view != "fortran":  # which copies
        assert signal.layout.medium == "mapped" and len(pickle.dumps(signal)) < 2000


def test_a_map_that_differs_from_its_file_is_read_as_it_is(tmp_path):
    path = write(tmp_path, "plain.npy", np.zeros(5000))
    private, shared = np.load(path, mmap_mode="c"), np.load(path, mmap_mode="r")
    private[-1] = 7
    assert everything(open_array(private))[-1] == 7
    path.unlink()
    write(tmp_path, "plain.npy", np.ones(5000))
    assert not everything(open_array(shared)).any()


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_lists_and_matrices():
    assert_reads([[1, 2], [3, 4]], np.array([[1.0, 2], [3, 4]]))
    assert_reads(np.matrix([[1, 2], [3, 4]]), np.array([[1.0, 2], [3, 4]]))


@pytest.mark.parametrize("kind", ["swapped", "unaligned", "strided", "integer", "masked"])
def test_sampling_never_copies_the_array(kind):
    x = {
        "swapped": lambda: np.zeros((1024, 1024), ">f8"),
        "unaligned": lambda: np.zeros(2**23 + 1, "u1")[1:].view("f8").reshape(1024, 1024),
        "strided": lambda: np.zeros((1024, 2048))[:, ::2],
        "integer": lambda: np.zeros((1024, 1024), int, order="F"),
        "masked": lambda: np.ma.MaskedArray(np.zeros((1024, 1024)), np.zeros((1024, 1024), bool)),
    }[kind]()
    open_array(x[:2])  # imports
    tracemalloc.start()
    open_array(x).sample(np.array([[5, 7], [1000, 3]]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100_000


def test_masks_become_nan_and_the_data_is_left_alone():
    x = noise()
    masked = np.ma.MaskedArray(np.where(x > 1, np.inf, x), x > 1)
    assert_reads(masked, np.where(x > 1, np.nan, x))
    assert np.isinf(masked.data[x > 1]).all()


@pytest.mark.parametrize("bad", [np.inf, complex(1, -np.inf)])
def test_an_infinite_entry_is_named(bad):
    x = np.zeros((6, 8), type(bad))
    x[4, 5] = bad
    signal = open_array(x)
    with pytest.raises(DsfftError, match=r"\(4, 5\).*infinite"):
        signal.sample(np.array([[0, 0], [4, 5]]))
    with pytest.raises(DsfftError, match=r"\(4, 5\).*infinite"):
        signal.read((slice(2, None, 2), slice(1, None)))


@pytest.mark.parametrize(
    ("thing", "kind", "words"),
    [
        (np.zeros((3, 0)), ValueError, "empty"),
        (np.array(3.0), ValueError, "scalar"),
        (np.array(["a", "b"]), ValueError, "not numeric"),
        (np.array([1, None]), ValueError, "not numeric"),
        (np.zeros(3, "M8[s]"), ValueError, "not numeric"),
        (np.zeros(3, [("time", "f8"), ("flux", "f8")]), ValueError, "fields: time, flux"),
        ([[1, 2], [3]], ValueError, "not an array"),
        (np.sin, TypeError, r"dsfft\.Function"),
        ("model.py:f", ValueError, r"dsfft\.Function"),
        ({"x": [1]}, TypeError, "dict"),
        (None, TypeError, "NoneType"),
    ],
)
def test_what_is_not_a_signal_is_refused(thing, kind, words):
    with pytest.raises(kind, match=words) as caught:
        dsfft.transform(thing)
    assert isinstance(caught.value, DsfftError)


def test_an_open_array_is_passed_through():
    signal = open_array(np.ones(3))
    assert open_array(signal) is signal
    with pytest.raises(DsfftError, match="already open"):
        open_array(signal, "x")


def test_identity_in_memory_follows_the_content():
    x = noise()
    changed = x.copy()
    changed[7, 3, 11] += 1
    same = {open_array(a).identity() for a in (x, x.copy(), np.asfortranarray(x))}
    others = (changed, x.reshape(10, 13, 17), x.view("i4"), np.ma.masked_greater(x, 1))
    assert len(same) == 1
    assert len(same | {open_array(a).identity() for a in others}) == 5


@pytest.mark.parametrize("name", WRITERS)
def test_stored_arrays(name, tmp_path, monkeypatch):
    x = noise((31, 20, 17))
    path = write(tmp_path, name, x)
    files = [path] if path.is_file() else sorted(p for p in path.rglob("*") if p.is_file())
    before = [file.read_bytes() for file in files]
    monkeypatch.chdir(tmp_path)
    signal = open_array(name)
    monkeypatch.chdir("/")
    assert_reads(signal, x)
    assert signal.location == str(path) and str(path) in repr(signal)
    assert len(pickle.dumps(signal)) < 4000
    assert signal.extent()[1] == x.nbytes
    assert signal.box_cost((slice(None),) * 3) == (x.size, *signal.extent())
    everywhere = Points(np.argwhere(np.ones(x.shape)))
    assert signal.cost(everywhere) == (x.size, *signal.extent())

    copy = pickle.loads(pickle.dumps(signal))
    with ThreadPoolExecutor(4) as pool:
        rows = pool.map(lambda i: copy.read((slice(i, i + 1), slice(0, 5), slice(0, 5))), range(8))
    np.testing.assert_array_equal(np.concatenate(list(rows)), x[:8, :5, :5])
    assert [file.read_bytes() for file in files] == before

    identity = signal.identity()
    assert open_array(path).identity() == identity
    os.utime(files[0 if "v2" not in name else -1], ns=(1, 1))  # as a rewrite of one chunk would
    assert open_array(path).identity() != identity


def test_numpy_files_load_no_other_library(tmp_path):
    script = (
        "import sys, dsfft; dsfft.open_array(sys.argv[1]); "
        "print(*{'zarr', 'h5py', 'xarray', 'dask', 'astropy', 'fsspec'} & set(sys.modules))"
    )
    path = write(tmp_path, "stored.npz", noise())
    assert subprocess.check_output([sys.executable, "-c", script, path]).strip() == b""
