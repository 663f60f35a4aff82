import dataclasses
import json
import math
import threading
import traceback
import warnings

import numpy as np
import pytest
import xarray
import zarr

import dsfft
from dsfft.core.errors import StoreError
from dsfft.core.expansion import Expansion
from dsfft.core.problem import Problem
from dsfft.core.report import Progress, Report
from dsfft.storage import arrays, result
from dsfft.storage.objects import Folder
from dsfft.storage.result import load_spectrum, save_spectrum
from tests.support.jobs import snapshot
from tests.support.servers import SECRET, http, s3, s3_server  # noqa: F401

PROBLEM = Problem("array", (40, 50), None, ("time", "x"), (0.5, None), ("s", ""))


def spectrum(modes=5, dtype=np.int64):
    """Its report and all its numbers tell how many modes it has."""
    report = Report("exact", 1e-15, modes, 2, "lines", history=(Progress(1, 2, 3, 0.5),))
    frequencies = (np.arange(2 * modes).reshape(modes, 2) / 2 - modes).astype(dtype)
    return Expansion(frequencies, np.arange(modes) + 1j * modes, report, PROBLEM, True)


def assert_equal(got, wanted):
    np.testing.assert_array_equal(got.frequencies, wanted.frequencies, strict=True)
    np.testing.assert_array_equal(got.coefficients, wanted.coefficients, strict=True)
    assert repr((got.report, got.problem)) == repr((wanted.report, wanted.problem))
    assert (got.real, got.notes) == (wanted.real, wanted.notes)
    assert got.details.keys() == wanted.details.keys()
    for name, array in wanted.details.items():
        np.testing.assert_array_equal(got.details[name], array, strict=True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["text", "path", "file", "local", "memory", "url"])
def test_each_version_opens_in_dsfft_zarr_and_xarray(tmp_path, kind):
    path = tmp_path / "new" / "out.zarr"
    store = {
        "text": str(path),
        "path": path,
        "file": f"file://{path}",
        "local": zarr.storage.LocalStore(path),
        "memory": zarr.storage.MemoryStore(),
        "url": f"memory://{tmp_path.name}/out.zarr",
    }[kind]
    for wanted in (spectrum(5), spectrum(0), spectrum(9, np.float64), spectrum(3)):
        save_spectrum(wanted, store, overwrite=True)
        assert_equal(load_spectrum(store), wanted)
        data = xarray.open_zarr(store)
        assert (data.frequencies.dims, data.coefficients.dims) == (("mode", "axis"), ("mode",))
        np.testing.assert_array_equal(data.coefficients, wanted.coefficients)
        for consolidated in (True, False):
            group = zarr.open_group(store, mode="r", use_consolidated=consolidated)
            np.testing.assert_array_equal(group["frequencies"][...], wanted.frequencies)


DETAILS = {
    "held_out": np.array([[1.5, np.nan], [2, 3]]),
    "scalar": np.array(2j),
    "empty": np.zeros((3, 0), np.uint8),
    "flags": np.array([True, False]),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("version", "problem", "coefficients"),
    [
        (1, PROBLEM, np.ones(5, complex)),
        (2, Problem("model", (9, 9), inputs=("{}", "{}")), np.ones(5)),
        (2, Problem("series", (9, 9)), np.ones(5, complex)),
        (2, Problem("grid", (9, 9), outputs=("lift", "drag", "cost")), np.eye(5, 3) * 1j),
    ],
)
def test_a_result_takes_the_lowest_format_that_holds_it(tmp_path, version, problem, coefficients):
    wanted = dataclasses.replace(
        spectrum(), problem=problem, coefficients=coefficients, details=DETAILS, notes={"a": [1]}
    )
    for _ in range(2):
        save_spectrum(wanted, tmp_path, overwrite=True)
        assert_equal(load_spectrum(tmp_path), wanted)
    data = xarray.open_zarr(tmp_path)
    assert data.attrs["format_version"] == version
    assert data.coefficients.dims == ("mode", "output")[: coefficients.ndim]
    np.testing.assert_array_equal(data.coefficients, coefficients)
    held_out = xarray.open_zarr(tmp_path, group="details").held_out
    np.testing.assert_array_equal(held_out, DETAILS["held_out"])

    (tmp_path / "details/held_out/c.0.0").unlink()
    with pytest.raises(StoreError, match="checksum"):
        load_spectrum(tmp_path)
    save_spectrum(spectrum(), tmp_path, overwrite=True)
    assert not any("details" in path.parts for path in snapshot(tmp_path))


def test_a_large_result_has_several_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "_CHUNK_BYTES", 100)
    save_spectrum(spectrum(23), tmp_path)
    assert zarr.open_group(tmp_path)["frequencies"].nchunks == 4
    assert_equal(load_spectrum(tmp_path), spectrum(23))


def test_a_zip_file_takes_a_saved_result(tmp_path):
    with zarr.storage.ZipStore(tmp_path / "out.zip", mode="w") as store:
        save_spectrum(spectrum(), store)
    with zarr.storage.ZipStore(tmp_path / "out.zip", mode="r") as store:
        assert_equal(load_spectrum(store), spectrum())


def test_nan_is_stored_as_valid_json(tmp_path):
    report = Report("incomplete", math.nan, 0, 0, "x", history=(Progress(1, 0, 0, math.nan),))
    save_spectrum(dataclasses.replace(spectrum(), report=report), tmp_path)
    json.loads((tmp_path / "zarr.json").read_text(), parse_constant=pytest.fail)
    loaded = load_spectrum(tmp_path).report
    assert math.isnan(loaded.residual) and math.isnan(loaded.history[0].residual)


def test_a_result_is_replaced_only_when_asked_and_the_users_files_stay(tmp_path):
    save_spectrum(spectrum(4), tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    zarr.create_array(tmp_path, name="weights", data=np.ones(4))
    with warnings.catch_warnings(action="ignore"):
        zarr.consolidate_metadata(tmp_path)
    before = snapshot(tmp_path)
    with pytest.raises(StoreError, match="overwrite"):
        save_spectrum(spectrum(6), tmp_path)
    assert snapshot(tmp_path) == before
    save_spectrum(spectrum(6), tmp_path, overwrite=True)
    assert len(load_spectrum(tmp_path)) == 6
    assert (tmp_path / "notes.txt").read_text() == "mine"
    assert zarr.open_array(tmp_path / "weights")[...].tolist() == [1] * 4


@pytest.mark.parametrize("content", ["file", "log", "array", "group", "broken"])
def test_a_foreign_folder_is_never_written_to(tmp_path, content):
    if content == "array":
        zarr.create_array(tmp_path, data=np.ones(4))
    elif content == "group":
        zarr.open_group(tmp_path, mode="w").create_array("frequencies", data=np.ones(4))
    else:
        path = tmp_path / {"file": "thesis.tex", "log": "log/a.txt", "broken": "zarr.json"}[content]
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    before = snapshot(tmp_path)
    with pytest.raises(StoreError, match="not a dsfft"):
        save_spectrum(spectrum(), tmp_path, overwrite=True)
    with pytest.raises(StoreError, match="dsfft result"):
        load_spectrum(tmp_path)
    assert snapshot(tmp_path) == before


def test_places_that_cannot_be_a_store_are_named(tmp_path):
    (tmp_path / "file").write_text("mine")
    for store, words in [
        (tmp_path / "file", "is a file"),
        (tmp_path / "file" / "below", "Cannot write"),
        ("", "empty"),
        (7, "must be a path"),
        ("nonsense://a/b", "Cannot open"),
        ("http://127.0.0.1:1/out.zarr", "not written"),
        (zarr.storage.MemoryStore(read_only=True), "read-only"),
    ]:
        with pytest.raises(dsfft.DsfftError, match=words):
            save_spectrum(spectrum(), store, overwrite=True)
    with pytest.raises(StoreError, match="no dsfft result"):
        load_spectrum(tmp_path / "absent")
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


@pytest.mark.parametrize("first", [True, False])
def test_a_kill_at_any_write_leaves_the_old_result_or_the_new(tmp_path, monkeypatch, first):
    put = Folder.put
    for allowed in range(7):
        store, left = tmp_path / str(allowed), iter(range(allowed))

        def dying(self, objects, left=left):
            for key, data in objects.items():
                if next(left, None) is None:
                    raise KeyboardInterrupt
                put(self, {key: data})

        if not first:
            save_spectrum(spectrum(4), store)
        with monkeypatch.context() as patch:
            patch.setattr(Folder, "put", dying)
            try:
                save_spectrum(spectrum(6), store, overwrite=True)
            except KeyboardInterrupt:
                assert allowed < 6
        if not first:
            assert_equal(loaded := load_spectrum(store), spectrum(len(loaded)))
            assert len(zarr.open_group(store)["coefficients"][...]) == len(loaded)
        save_spectrum(spectrum(8), store, overwrite=True)
        assert_equal(load_spectrum(store), spectrum(8))


@pytest.mark.slow
def test_a_reader_never_sees_half_a_result(tmp_path):
    save_spectrum(spectrum(1), tmp_path)
    folder = Folder(tmp_path)
    (tmp_path / "log").mkdir()

    def write():
        head = result.read_head(folder)
        for modes in range(2, 150):
            head = result.write_result(folder, spectrum(modes), head)

    writer = threading.Thread(target=write)
    writer.start()
    while writer.is_alive():
        assert_equal(loaded := load_spectrum(tmp_path), spectrum(len(loaded)))
    assert len(load_spectrum(tmp_path)) == 149


@pytest.mark.parametrize(
    "damage", ["missing", "truncated", "garbage", "version", "codec", "report"]
)
def test_damage_is_reported(tmp_path, damage):
    save_spectrum(spectrum(), tmp_path)
    chunk, root = tmp_path / "coefficients/c/0", json.loads((tmp_path / "zarr.json").read_text())
    if damage == "missing":
        chunk.unlink()
    elif damage == "version":
        root["attributes"]["format_version"] = 3
    elif damage == "codec":
        nodes = root["consolidated_metadata"]["metadata"]
        nodes["coefficients"]["codecs"].append({"name": "numcodecs.pickle"})
    elif damage == "report":
        root["attributes"]["report"] = [1]
    else:
        chunk.write_bytes(chunk.read_bytes()[:20] if damage == "truncated" else b"garbage")
    (tmp_path / "zarr.json").write_text(json.dumps(root))
    words = {"version": "format version 3", "codec": "codec that dsfft does not"}
    with pytest.raises(StoreError, match=words.get(damage, "damaged")):
        load_spectrum(tmp_path)


@pytest.mark.slow
def test_s3_holds_a_result_and_errors_hold_no_credential(s3):  # noqa: F811
    url = f"{s3.url}/out.zarr"
    save_spectrum(spectrum(4), url, storage_options=s3.options)
    save_spectrum(spectrum(6), url, overwrite=True)  # with the environment's credentials
    assert_equal(load_spectrum(url, storage_options=s3.options), spectrum(6))
    assert xarray.open_zarr(url, storage_options=s3.options).sizes["mode"] == 6
    s3.files.pipe(f"{s3.url}/other/data", b"mine")
    with pytest.raises(StoreError, match="not a dsfft store"):
        save_spectrum(spectrum(), f"{s3.url}/other", overwrite=True)
    with pytest.raises(StoreError, match="no-such-bucket") as caught:
        save_spectrum(
            spectrum(), f"s3://me:{SECRET}@no-such-bucket/out", storage_options=s3.options
        )
    assert SECRET not in "".join(traceback.format_exception(caught.value, limit=0))


def test_a_result_loads_over_http(http):  # noqa: F811
    save_spectrum(spectrum(), http.root / "out.zarr")
    assert_equal(load_spectrum(f"{http.url}/out.zarr?token=abcdefgh"), spectrum())
    with pytest.raises(StoreError, match="no dsfft result") as caught:
        load_spectrum(f"{http.url}/absent.zarr?token=abcdefgh")
    assert "abcdefgh" not in str(caught.value)
