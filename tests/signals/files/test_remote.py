"""Arrays on HTTP, S3 and GCS servers, which may fail."""

import pickle
import shutil
import socket
import threading
import time
import traceback
from collections import Counter
from email.utils import formatdate

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr

from dsfft import DsfftError, open_array
from dsfft.signals.files import failures, location
from tests.support import servers
from tests.support.formats import WRITERS, assert_reads, everything, noise, write
from tests.support.servers import SECRET, gcs, http, s3, s3_server  # noqa: F401

pytestmark = pytest.mark.slow

# ruff: noqa: F811

X = noise((6, 9, 6))
REMOTE = [name for name in WRITERS if not name.endswith(".zip")]
KINDS = ["plain.npy", "v2.zarr", "sharded.zarr", "chunked.HDF5"]


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(failures, "FIRST_PAUSE", 1e-4)


def failing_first(fault):
    """Each distinct request fails twice: fsspec follows a failed HEAD with a GET by itself."""
    seen = Counter()

    def decide(hit):
        seen[key := (hit.method, hit.path, hit.headers.get("Range"))] += 1
        return fault if seen[key] <= 2 else None

    return decide


@pytest.mark.parametrize("name", REMOTE)
def test_every_format_over_http(name, http):
    write(http.root, name, X)
    signal = assert_reads(f"{http.url}/{name}", X)
    assert signal.location == f"{http.url}/{name}"


@pytest.mark.parametrize("name", KINDS)
def test_s3_with_options_and_with_the_environment(name, s3, tmp_path):
    url = s3.upload(write(tmp_path, name, X))
    signal = assert_reads(url, X, storage_options=s3.options)
    assert signal.location == url
    from_environment = open_array(url)
    assert from_environment.sample(np.array([[1, 2, 3]])) == X[1, 2, 3]
    identity = signal.identity()
    assert from_environment.identity() == identity
    (tmp_path / "new").mkdir()
    s3.files.rm(url, recursive=True)
    s3.upload(write(tmp_path / "new", name, -X))
    assert open_array(url).identity() != identity


def test_a_glob_on_s3_is_listed_afresh(s3, tmp_path):
    whole = xr.DataArray(X, {"time": np.arange(6.0)}, ("time", "y", "x"), "v")
    for stop in (2, 4, 6):
        whole[stop - 2 : stop].to_netcdf(tmp_path / f"{stop}.nc")
        s3.upload(tmp_path / f"{stop}.nc")
        assert_reads(f"{s3.url}/*.nc", X[:stop], storage_options=s3.options)


@pytest.mark.parametrize("name", KINDS)
def test_a_rewritten_url_is_opened_afresh(name, http, tmp_path_factory):
    for x in (X, -X, X[1:]):
        shutil.rmtree(http.root)
        shutil.copytree(write(tmp_path_factory.mktemp("new"), name, x).parent, http.root)
        assert_reads(f"{http.url}/{name}", x)


def test_s3_things_that_are_not_there(s3, tmp_path):
    signal = open_array(s3.upload(write(tmp_path, "v3.zarr", X)))
    for url in (f"{s3.url}/no.zarr", f"{s3.url}/no.npy", "s3://no-such-bucket/x"):
        with pytest.raises(DsfftError, match="does not exist"):
            open_array(url)
    s3.files.rm(s3.url, recursive=True)
    with pytest.raises(DsfftError, match="no longer there"):
        everything(signal)


@pytest.mark.parametrize("name", KINDS)
def test_gcs(name, gcs):
    write(gcs.root, name, X)
    assert_reads(f"gs://bucket/{name}", X, storage_options={"token": "anon"})


@pytest.mark.parametrize(
    "name",
    ["plain.npy", "FORTRAN.NPY", "stored.npz", "contiguous.h5", "records.nc", "primary.FITS"],
)
def test_a_contiguous_file_is_read_by_range(name, http):
    x = noise((64, 128, 128))
    write(http.root, name, x)
    signal = open_array(f"{http.url}/{name}")
    assert sum(size for _, size in http.sent) < x.nbytes / 20
    http.sent.clear()
    box = (slice(30, 31), slice(5, 7), slice(100, 101))
    np.testing.assert_array_equal(signal.read(box), x[box])
    assert signal.box_cost(box) == (2, len(http.sent), sum(size for _, size in http.sent))


@pytest.mark.parametrize("name", ["chunked.HDF5", "tiles.fits.fz", "sharded.zarr"])
def test_one_compressed_chunk_is_read_by_range(name, http):
    x = noise((63, 90, 90))
    write(http.root, name, x)
    assert open_array(f"{http.url}/{name}").sample(np.array([[30, 5, 80]])) == x[30, 5, 80]
    assert sum(size for _, size in http.sent) < x.nbytes / 7


def test_hdf5_chunks_are_fetched_side_by_side(http):
    x = noise((2, 50_000))
    with h5py.File(http.root / "a.h5", "w") as file:
        file.create_dataset("x", data=x, chunks=(1, 50_000))
    signal, both = open_array(f"{http.url}/a.h5"), threading.Barrier(2, timeout=20)

    def meet(hit):
        first, last = map(int, hit.headers["Range"][6:].split("-"))
        if last + 1 - first == x[0].nbytes:
            both.wait()

    http.fault = meet
    np.testing.assert_array_equal(everything(signal), x)
    assert not both.broken


@pytest.mark.parametrize("fault", [503, 429, "drop"])
@pytest.mark.parametrize("name", KINDS)
def test_transient_failures_are_retried(name, fault, http):
    write(http.root, name, X)
    http.fault = failing_first(fault)
    np.testing.assert_array_equal(everything(open_array(f"{http.url}/{name}")), X)


def test_a_stalled_request_is_given_up_and_retried(http, monkeypatch):
    monkeypatch.setattr(location, "HTTP_SILENCE", 0.3)
    write(http.root, "v3.zarr", X)
    signal = open_array(f"{http.url}/v3.zarr")
    stalls = [30.0]
    http.fault = lambda hit: stalls.pop() if stalls else None
    http.hits.clear()
    assert signal.sample(np.array([[0, 0, 0]])) == X[0, 0, 0]
    assert len(http.hits) > 1


@pytest.mark.parametrize("status", [401, 403, 500, 503])
@pytest.mark.parametrize("name", KINDS)
def test_a_failed_read_is_never_an_empty_chunk(name, status, http):
    write(http.root, name, X)
    signal = open_array(f"{http.url}/{name}")
    http.fault = lambda hit: None if hit.path.endswith(("zarr.json", ".zarray")) else status
    with pytest.raises(DsfftError, match=rf"{name}.*{status}"):
        signal.sample(np.array([[0, 0, 0]]))
    http.fault = lambda hit: status
    with pytest.raises(DsfftError, match=rf"{name}.*{status}"):
        open_array(f"{http.url}/{name}")


@pytest.mark.parametrize("shards", [None, (4,)])
def test_a_chunk_that_was_never_written_is_filled(shards, http):
    x = np.array([1.0, 2, 0, 0, 0, 0, 0, 0])
    zarr.create_array(http.root / "a.zarr", data=x, chunks=(2,), shards=shards)
    assert assert_reads(f"{http.url}/a.zarr", x).identity()


@pytest.mark.parametrize("version", [2, 3])
def test_a_server_that_answers_403_for_what_is_absent(version, http):
    array = xr.DataArray(X, {"t": 0.5 * np.arange(6)}, ("t", "y", "x"), "v")
    array.to_zarr(http.root / "a.zarr", zarr_format=version, consolidated=False)
    http.fault = lambda hit: None if (http.root / hit.path).is_file() else 403
    assert assert_reads(f"{http.url}/a.zarr", X, "v").problem.spacing == (0.5, None, None)


def test_a_group_over_http_is_listed_from_consolidated_metadata(http):
    array = xr.DataArray(X, dims=("t", "y", "x"), name="v")
    for name in ("listed", "unlisted"):
        array.to_zarr(http.root / name, zarr_format=2, consolidated=name == "listed")
    assert_reads(f"{http.url}/listed/", X)
    with pytest.raises(DsfftError, match="--variable"):
        open_array(f"{http.url}/unlisted")


@pytest.mark.parametrize("name", KINDS)
def test_a_server_that_ignores_ranges(name, http, monkeypatch):
    write(http.root, name, X)
    http.ranges = False
    assert_reads(f"{http.url}/{name}", X)
    if "zarr" not in name:
        monkeypatch.setattr(location, "WHOLE_FILE_BYTES", 100)
        with pytest.raises(DsfftError, match="ignores range requests"):
            open_array(f"{http.url}/{name}")
        http.ranges = True
        assert_reads(f"{http.url}/{name}", X)


def test_a_server_that_is_down():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        for name in ("a.zarr", "a.npy"):
            with pytest.raises(DsfftError, match="check the server"):
                open_array(f"http://127.0.0.1:{reserved.getsockname()[1]}/{name}")


def shown(error):
    """All that a log could make of an error."""
    return "".join(traceback.format_exception(error)) + repr((error.__cause__, error.__context__))


@pytest.mark.parametrize("name", KINDS)
def test_credentials_reach_the_server_and_nothing_else(name, http):
    write(http.root, name, X)
    url = f"{http.url.replace('//', '//user:hunter2@')}/{name}?sig=signed%2Bvalue"
    options = {"headers": {"X-Key": "header-value"}}
    signal = assert_reads(url, X, storage_options=options)
    for hit in http.hits:
        assert hit.query == "sig=signed%2Bvalue" and hit.headers["X-Key"] == "header-value"
        assert hit.headers["Authorization"].startswith("Basic ")
    assert signal.identity() == open_array(f"{http.url}/{name}").identity()
    texts = [repr(signal), signal.location]
    http.fault = lambda hit: 403
    for act in (
        lambda: everything(pickle.loads(pickle.dumps(signal))),
        lambda: open_array(url, storage_options=options),
        signal.identity,
    ):
        with pytest.raises(DsfftError) as caught:
            act()
        texts.append(shown(caught.value))
    for secret in ("hunter2", "signed", "header-value"):
        assert secret not in "".join(texts)


def test_s3_credentials_in_the_url(s3, tmp_path):
    url = s3.upload(write(tmp_path, "plain.npy", X)).replace("//", f"//key:{SECRET}@")
    assert SECRET not in repr(assert_reads(url, X))
    with pytest.raises(DsfftError) as caught:
        open_array(url + "x")
    assert SECRET not in shown(caught.value)


def test_a_secret_that_looks_like_a_port():
    for secret in ("12/SECRET", "/SECRET", "ab/SECRET", "12?SECRET"):
        with pytest.raises(DsfftError, match="s3://bucket/x is malformed") as caught:
            open_array(f"s3://KEY:{secret}@bucket/x")
        assert "SECRET" not in f"{caught.value}"


@pytest.mark.parametrize("name", ["plain.npy", "v3.zarr"])
def test_retry_after_is_honoured(name, http, monkeypatch):
    write(http.root, name, X)
    signal, slept, asked = open_array(f"{http.url}/{name}"), [], ["40"]
    answer, pause_after = servers._Files.answer, failures.Patience.pause_after

    def busy(self, code, body=b"", headers=None):
        answer(self, code, body, {"Retry-After": asked[0]} if code == 429 else headers)

    def note(self, error):
        slept.append(pause := pause_after(self, error))
        return pause and 1e-4

    monkeypatch.setattr(servers._Files, "answer", busy)
    monkeypatch.setattr(failures.Patience, "pause_after", note)
    http.fault = failing_first(429)
    assert signal.sample(np.array([[0, 0, 0]])) == X[0, 0, 0]
    assert slept == [pytest.approx(40, abs=1)] * 2
    asked[0], http.fault = formatdate(time.time() + 900, usegmt=True), lambda hit: 429
    with pytest.raises(DsfftError, match=r"a pause of (89\d|900) s"):
        signal.sample(np.array([[0, 0, 0]]))
    assert set(slept[2:]) == {None}


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize("name", ["plain.npy", "deflated.npz", "chunked.HDF5", "tiles.fits.fz"])
def test_no_cache_outlives_a_check_of_identity(name, remote, http, tmp_path_factory):
    http.ranges = False
    path = write(http.root, name, X)
    signal = open_array(f"{http.url}/{name}" if remote else path)
    sent = pickle.loads(pickle.dumps(signal))
    everything(signal), everything(sent)
    write(tmp_path_factory.mktemp("new"), name, -X).replace(path)
    signal.identity()
    for copy in (signal, pickle.loads(pickle.dumps(signal))):
        np.testing.assert_array_equal(everything(copy), -X)
