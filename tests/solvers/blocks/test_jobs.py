"""A search by boxes on real files, on workers, in a store and in a dry run."""

import re
import tracemalloc

import dask.array as da
import h5py
import numpy as np
import pytest
import zarr

import dsfft
from dsfft.cli import main
from dsfft.core.errors import IncompleteWarning
from tests.support.computed import computed, errors, planted

pytestmark = pytest.mark.slow

TONES, CHUNKS = planted((160, 190, 170), 5, "float32", noise=1), (32, 32, 32)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, data = tmp_path_factory.mktemp("cube"), TONES.dense()
    zarr.create_array(folder / "plain.zarr", data=data, chunks=CHUNKS, compressors=None)
    zarr.create_array(folder / "shards.zarr", data=data, chunks=CHUNKS, shards=(96, 96, 96))
    with h5py.File(folder / "cube.h5", "w") as file:
        file.create_dataset("chunked", data=data, chunks=CHUNKS)
        file.create_dataset("contiguous", data=data)
    np.save(folder / "cube.npy", data)
    return folder


def assert_found(spectrum, within=0):
    frequency, coefficient = errors(spectrum, TONES)
    assert frequency <= within and coefficient < 0.02
    assert spectrum.report.method == "boxes" and spectrum.report.status == "approximate"


@pytest.mark.parametrize(
    ("name", "variable"),
    [
        ("plain.zarr", None),
        ("shards.zarr", None),
        ("cube.h5", "chunked"),
        ("cube.h5", "contiguous"),
        ("cube.npy", None),
    ],
)
def test_each_kind_of_file_is_read_in_part(folder, name, variable):
    spectrum = dsfft.transform(folder / name, variable=variable, off_grid=True, max_bytes=2**23)
    assert_found(spectrum, within=0.01)
    assert 0 < spectrum.report.share_read < 0.4


def test_a_dask_array_computes_only_the_blocks_that_are_read():
    computed_blocks = []

    def block(block_info):
        origin = [start for start, _ in block_info[None]["array-location"]]
        computed_blocks.append(origin)
        return TONES.block(origin, block_info[None]["chunk-shape"])

    chunks = da.core.normalize_chunks(CHUNKS, TONES.shape)
    spectrum = dsfft.transform(da.map_blocks(block, chunks=chunks, meta=np.empty((0, 0, 0), "f4")))
    assert_found(spectrum)
    assert len(computed_blocks) == spectrum.report.chunks_read <= 61


def test_two_workers_give_the_same_modes(folder):
    here, there = (dsfft.transform(folder / "plain.zarr", workers=n) for n in (None, 2))
    assert_found(there)
    np.testing.assert_array_equal(here.frequencies, there.frequencies)
    np.testing.assert_allclose(here.coefficients, there.coefficients, atol=1e-9)
    assert here.report.chunks_read == there.report.chunks_read


@pytest.mark.parametrize("rounds", [1, 2])
def test_a_stopped_job_resumes_with_the_answer_of_an_unbroken_one(folder, tmp_path, rounds):
    def stop(state):
        if state.round == rounds:
            raise KeyboardInterrupt

    path, store = folder / "plain.zarr", tmp_path / "out.zarr"
    with pytest.raises(KeyboardInterrupt):
        dsfft.transform(path, store=store, progress=stop)
    assert dsfft.load(store).report.status == "incomplete"
    resumed, unbroken = dsfft.transform(path, store=store), dsfft.transform(path)
    np.testing.assert_array_equal(resumed.coefficients, unbroken.coefficients)
    assert resumed.report.chunks_read == unbroken.report.chunks_read


def test_a_larger_budget_goes_on_from_the_stored_boxes(tmp_path):
    array, reads = computed(TONES, CHUNKS)
    with pytest.warns(IncompleteWarning):
        dsfft.transform(array, store=tmp_path / "out.zarr", max_bytes=6 * 2**17)
    first = set(reads) - {"c/0/0/0", "c/4/5/5"}  # these two tell whether the data has changed
    assert_found(dsfft.transform(array, store=tmp_path / "out.zarr"))
    assert len(first) >= 4 and all(reads[key] == 1 for key in first)


def test_a_dry_run_foretells_the_cost(folder, capsys):
    assert main(["run", str(folder / "plain.zarr"), "--dry-run"]) == 0
    plan = re.search(r"About (\d+) boxes.*Then\s+(\d+)", capsys.readouterr().out, re.DOTALL)
    boxes = int(plan[1]) + int(plan[2])
    assert boxes / 2 <= dsfft.transform(folder / "plain.zarr").report.chunks_read <= 2 * boxes


def test_memory_does_not_grow_with_the_array():
    tones = planted((2**24, 2**24), 2, "complex64")
    array, _ = computed(tones, (256, 256))
    dsfft.transform(array, tol=0.5)  # imports and tables
    tracemalloc.start()
    try:
        spectrum = dsfft.transform(array)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert errors(spectrum, tones)[0] == 0 and peak < 2**26
