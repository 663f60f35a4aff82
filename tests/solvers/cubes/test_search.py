"""Cubes that are surveyed and swept. The limits are scaled down, so that small ones are."""

import pickle
import tracemalloc
from collections import Counter

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from zarr.storage import MemoryStore

import dsfft
from dsfft.core.errors import IncompleteWarning, SignalError, StoreError
from dsfft.sampling.maps import CubeBlock
from tests.support.cubes import least_squares, matched, rms, signal, tides

SLABS, COLUMNS, BRICKS = (24, 32, 32), (1440, 4, 4), (48, 16, 16)


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    monkeypatch.setattr("dsfft.solvers.cubes.search._WHOLE_ENTRIES", 2**12)
    monkeypatch.setattr("dsfft.solvers.cubes.stations.STATION_ENTRIES", 2**18)
    monkeypatch.setattr("dsfft.solvers.cubes.tiling._LEAST_ENTRIES", 2**12)


@pytest.fixture
def on_disk(monkeypatch):
    for module in ("solvers.cubes.scratch", "solvers.cubes.sweep", "storage.maps"):
        monkeypatch.setattr(f"dsfft.{module}.HELD_BYTES", 2**10)
    monkeypatch.setattr("dsfft.storage.maps._SMALL_BYTES", 2**10)
    for name in ("_ROUND_BYTES", "_LARGEST_ROUND_BYTES"):
        monkeypatch.setattr(f"dsfft.solvers.cubes.search.{name}", 2**16)


@pytest.fixture
def reads(monkeypatch):
    """How often each box was read."""
    counts, measure = Counter(), CubeBlock.measure

    def counted(block, *arguments):
        record = measure(block, *arguments)
        counts.update(map(str, block.boxes()))
        return record

    monkeypatch.setattr(CubeBlock, "measure", counted)
    return counts


@pytest.fixture(scope="module")
def cube():
    return tides(1440, 32, lines=4, level=288.0)


def stored(values, chunks, store=None):
    return zarr.create_array(store or MemoryStore(), data=values, chunks=chunks, compressors=None)


def lines_of(source, k=9, **options):
    return dsfft.transform(source, k, axes=0, off_grid=True, **options)


@pytest.mark.slow
@pytest.mark.parametrize("chunks", [None, SLABS, COLUMNS, BRICKS])
def test_the_maps_are_as_good_as_with_the_true_frequencies(cube, chunks):
    spectrum = lines_of(stored(cube.values, chunks) if chunks else cube.values)
    offsets, found = matched(spectrum, cube.cycles)
    assert offsets.max() < 0.02 and np.array_equal(np.isnan(found), np.isnan(cube.maps))
    assert rms(found - cube.maps) < 1.1 * rms(least_squares(cube.values, cube.cycles) - cube.maps)
    report = spectrum.report
    assert cube.values.size < report.samples <= 1.25 * cube.values.size
    assert report.noise == pytest.approx(0.1, rel=0.01)
    assert report.missing == np.isnan(cube.values).sum()


@pytest.mark.parametrize("chunks", [(40, 300), (600, 3), ((100, 7, 493), (50, 1, 249))])
def test_a_sweep_equals_least_squares_whatever_the_gaps_and_the_order_of_axes(chunks):
    rng = np.random.default_rng(0)
    values = signal(600, [20, 71], rng.normal(size=(2, 300, 2)) @ [1, 1j]) + 1000
    values += 0.1 * rng.normal(size=values.shape)
    values[rng.random(values.shape) < 0.2] = values[:300, :40] = values[:, 7] = np.nan
    source = stored(values.T, chunks[::-1]) if isinstance(chunks[0], int) else None
    spectrum = dsfft.transform(source or da.from_array(values.T, chunks[::-1]), 5, axes=1)
    found = matched(spectrum, [20, 71])[1]
    np.testing.assert_allclose(found, least_squares(values, [20, 71]), atol=1e-9)
    left = np.nansum((values - spectrum.to_dask().compute().T) ** 2, axis=0)
    total = np.ma.masked_invalid(values).var(axis=0).filled(np.nan) * np.isfinite(values).sum(0)
    np.testing.assert_allclose(spectrum.to_xarray().explained, 1 - left / total, atol=1e-8)


@pytest.mark.parametrize("chunks", [SLABS, COLUMNS])
@pytest.mark.parametrize("share", [0.06, 0.004])
def test_a_line_in_a_corner_is_found(cube, chunks, share):
    values, side = cube.values.copy(), round(32 * share**0.5)
    values[:, -side:, -side:] += signal(1440, [200.3], np.full((1, 1, 1), share**-0.5))
    spectrum = lines_of(stored(values, chunks), 7)
    offsets, found = matched(spectrum, [200.3])
    assert offsets[0] < 0.02 and found[0, -1, -1] == pytest.approx(share**-0.5, rel=0.01)
    assert spectrum.report.share_read <= 2


@pytest.mark.slow
@pytest.mark.parametrize("chunks", [SLABS, COLUMNS])
def test_exact_only_if_every_position_is(chunks):
    values = tides(1440, 32, lines=2, noise=0).values
    assert lines_of(stored(values, chunks), None).report.status == "exact"
    values[700, 20, 20] += 0.01
    assert lines_of(stored(values, chunks), None).report.status == "approximate"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_tenth_of_the_daily_slabs_gives_maps_near_their_noise_limit(seed):
    values, cycles, maps = tides(8760, 20, seed=seed)
    spectrum = lines_of(
        stored(values, (24, 20, 20)), None, max_bytes=values.nbytes // 10, seed=seed
    )
    report, (offsets, found) = spectrum.report, matched(spectrum, cycles)
    assert report.status == "approximate" and report.share_read <= 0.1 and report.blind_spot > 0
    assert len(spectrum) == 17 and offsets.max() < 0.05
    assert rms(found - maps) < 1.5 * 0.1 / np.sqrt(report.samples / 400)
    assert report.standard_error == pytest.approx(rms(found - maps), rel=0.25)


def test_a_budget_that_leaves_positions_out_is_incomplete_and_can_be_raised(cube, tmp_path, reads):
    source = stored(cube.values, COLUMNS, tmp_path / "in.zarr")
    with pytest.warns(IncompleteWarning, match="of the positions have no maps.*Raise max_bytes"):
        part = lines_of(source, max_bytes=cube.values.nbytes // 2, store=tmp_path / "out.zarr")
    assert 0.5 < np.isnan(part.coefficients).mean() < 0.9
    whole = lines_of(source, store=tmp_path / "out.zarr")
    assert rms(matched(whole, cube.cycles)[1] - cube.maps) < 0.003
    assert np.array_equal(np.isnan(whole.coefficients[0]), np.isnan(cube.maps[0]))
    assert reads.total() == whole.report.chunks_read <= 72


def test_too_few_slabs_are_not_trusted(cube):
    with pytest.warns(IncompleteWarning, match="Raise max_bytes"):
        lines_of(stored(cube.values, SLABS), max_bytes=cube.values.nbytes // 20)


@pytest.mark.slow
@pytest.mark.parametrize("chunks", [SLABS, (1440, 8, 4), BRICKS])
def test_a_job_stopped_after_any_round_resumes(cube, chunks, tmp_path, reads, on_disk):
    source, out = stored(cube.values, chunks, tmp_path / "in.zarr"), tmp_path / "out.zarr"
    unbroken = lines_of(source)
    expected, filled = reads.copy(), []
    reads.clear()

    def stop(state):
        if state.round > len(filled):
            filled.append(int(xr.open_zarr(out).explained.count()))
            raise KeyboardInterrupt

    for _ in range(unbroken.report.rounds):
        with pytest.raises(KeyboardInterrupt):
            lines_of(source, store=out, progress=stop)
        assert dsfft.load(out).report.status == "incomplete"
    resumed = lines_of(source, store=out)
    assert reads == expected
    np.testing.assert_allclose(dsfft.load(out).coefficients, unbroken.coefficients, atol=1e-6)
    xr.testing.assert_equal(xr.open_zarr(out), resumed.to_xarray())
    assert chunks[0] < 1440 or len(set(filled)) > 3  # tiles are stored as they come


@pytest.mark.slow
@pytest.mark.parametrize("first, then", [(5, 9), (9, 5)])
def test_another_k_goes_on_from_a_store(cube, tmp_path, first, then):
    source, out = stored(cube.values, SLABS, tmp_path / "in.zarr"), tmp_path / "out.zarr"
    lines_of(source, first, store=out)
    lines_of(source, then, store=out)
    spectrum = dsfft.load(out)
    assert len(spectrum) == then and matched(spectrum, cube.cycles[:2])[0].max() < 0.1


def test_large_maps_are_lazy_and_serve_like_others(cube, tmp_path, on_disk):
    spectrum = lines_of(stored(cube.values, (1440, 8, 8)))
    spectrum.save(tmp_path / "out.zarr")
    maps, points = np.asarray(spectrum.coefficients), np.array([[5, 20, 21], [900, 31, 3]])
    for lazy in (spectrum, dsfft.load(tmp_path / "out.zarr")):
        assert not isinstance(lazy.coefficients, np.ndarray)
        np.testing.assert_array_equal(lazy.coefficients[1, 20:], maps[1, 20:])
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(lazy)).coefficients, maps)
        np.testing.assert_allclose(lazy.to_xarray().amplitude[0], 2 * np.abs(maps[1]))
        fit = lazy.to_dask((700, 9, 32)).compute()
        assert rms(fit - cube.values) == pytest.approx(0.1, rel=0.01)
        np.testing.assert_allclose(lazy(points), fit[tuple(points.T)])


@pytest.mark.slow
@pytest.mark.parametrize("chunks", [(16, 4096), (64, 2048)])
def test_memory_does_not_grow_with_the_positions(chunks, on_disk, monkeypatch):
    monkeypatch.setattr("dsfft.solvers.cubes.stations.STATION_ENTRIES", 2**14)
    monkeypatch.setattr("dsfft.solvers.cubes.tiling._TILE_POSITIONS", 4096)
    peaks = []
    for positions in (2**13, 2**13, 2**17):
        source = stored(signal(64, [5, 9], np.ones((2, positions))), chunks)
        tracemalloc.start()
        assert len(dsfft.transform(source, axes=0)) == 4
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 16 * 4 * 2**17 / 2  # half of the coefficients alone


def test_a_lost_chunk_of_the_maps_is_noticed(cube, tmp_path):
    lines_of(cube.values[:, :8], store=tmp_path / "out.zarr")
    for path in (tmp_path / "out.zarr/coefficients").rglob("*"):
        if path.is_file() and path.name != "zarr.json":
            path.unlink()
    with pytest.raises(StoreError, match="damaged"):
        dsfft.load(tmp_path / "out.zarr")


@pytest.mark.slow
@pytest.mark.parametrize("chunks", [SLABS, COLUMNS])
def test_a_job_that_dies_within_a_round_keeps_the_blocks_that_it_read(
    cube, chunks, reads, monkeypatch
):
    values, out, measure = cube.values[:, 16:], MemoryStore(), CubeBlock.measure
    source, chunks_total = stored(values, chunks), 60 if chunks == SLABS else 32

    def failing(block, *arguments):
        if reads.total() > chunks_total * 0.8:
            raise SignalError("The network is down.")
        return measure(block, *arguments)

    with monkeypatch.context() as patch, pytest.raises(SignalError):
        patch.setattr(CubeBlock, "measure", failing)
        lines_of(source, store=out)
    spectrum = lines_of(source, store=out)
    assert reads.total() <= spectrum.report.chunks_read + 4  # one for each reading thread
    assert rms(matched(dsfft.load(out), cube.cycles)[1] - cube.maps[:, 16:]) < 0.003


@pytest.mark.slow
def test_dask_workers_give_the_same_maps(cube, tmp_path):
    source = stored(cube.values, BRICKS, tmp_path / "in.zarr")
    lines_of(source, workers=2, store=tmp_path / "out.zarr")
    expected = lines_of(source).coefficients
    np.testing.assert_allclose(dsfft.load(tmp_path / "out.zarr").coefficients, expected, atol=1e-6)
