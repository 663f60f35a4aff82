"""What is fetched from a Zarr store, and what happens when it is damaged."""

import asyncio
import os
import pickle

import numpy as np
import pytest
import zarr

from dsfft import DsfftError, open_array
from dsfft.sampling.points import Points
from tests.support.formats import assert_reads, everything, noise, write

X = noise()


class Watched(zarr.storage.WrapperStore):
    """Records reads, and how many were in flight at once."""

    def __init__(self, store):
        super().__init__(store)
        self.reads, self.flying, self.most = [], 0, 0

    async def get(self, key, prototype, byte_range=None):
        self.flying += 1
        self.most = max(self.most, self.flying)
        await asyncio.sleep(0.02)
        self.flying -= 1
        value = await super().get(key, prototype, byte_range)
        if key.startswith("c/"):
            self.reads.append((key, 0 if value is None else len(value)))
        return value


def watched(x, **layout):
    store = Watched(zarr.storage.MemoryStore())
    zarr.create_array(store._store, data=x, compressors=None, **layout)
    signal = open_array(zarr.open_array(store))
    store.most = 0
    return store, signal


def test_each_chunk_is_fetched_once_and_the_cost_says_so():
    x = noise((64, 64))
    store, signal = watched(x, chunks=(8, 8))
    request = Points(np.random.default_rng(0).integers(0, (64, 24), (10_000, 2)))
    values = request.measure(signal, 0, request.size)
    np.testing.assert_array_equal(values, x[tuple(request.coordinates.T)])
    assert request.cost(signal) == (10_000, len(store.reads), sum(n for _, n in store.reads))
    assert len(store.reads) == 24 and store.most > 1


def test_inner_chunks_are_read_by_range_and_the_index_once():
    x = noise((64, 64))
    store, signal = watched(x, chunks=(8, 8), shards=(32, 64))
    assert signal.layout.chunks == (8, 8) and signal.extent() == (64, x.nbytes)
    np.testing.assert_array_equal(signal.read((slice(0, 8), slice(0, 24))), x[:8, :24])
    assert sorted(size for _, size in store.reads) == [256, 256, 256, 32 * 16 + 4]


def test_points_of_a_vast_grid():
    array = zarr.create_array({}, shape=(2**24, 2**24), chunks=(32, 32), dtype="f4")
    array[2**23, 5] = 7
    signal = open_array(array)
    assert signal.sample(np.array([[2**23, 5], [2**24 - 1, 9]])).tolist() == [7, 0]
    assert signal.extent() == (2**38, 2**50)
    assert signal.identity()


@pytest.mark.parametrize("damage", ["garbage", "halved", "emptied"])
@pytest.mark.parametrize(
    ("name", "key"), [("v2.zarr", "1.0.1"), ("v3.zarr", "c/1/0/1"), ("sharded.zarr", "c/1/0/1")]
)
def test_a_corrupt_chunk_is_named(name, key, damage, tmp_path):
    file = write(tmp_path, name, X) / key
    good = file.read_bytes()
    file.write_bytes({"garbage": good[::-1], "halved": good[: len(good) // 2]}.get(damage, b""))
    signal = open_array(tmp_path / name)
    with pytest.raises(DsfftError, match=rf"{key}.*corrupt"):
        everything(signal)
    with pytest.raises(DsfftError, match=rf"{key}.*corrupt"):
        signal.sample(np.argwhere(np.ones(X.shape)))


def test_a_shard_cut_short_after_its_index_is_not_taken_for_empty(tmp_path):
    shards = {"shape": (40,), "index_location": "start"}
    zarr.create_array(tmp_path, data=np.ones(40), chunks=(10,), shards=shards, compressors=None)
    assert_reads(tmp_path, np.ones(40))
    os.truncate(tmp_path / "c/0", (tmp_path / "c/0").stat().st_size - 80)
    with pytest.raises(DsfftError, match=r"c/0.*truncated"):
        everything(open_array(tmp_path))


def test_a_shard_whose_index_does_not_come_is_not_taken_for_empty(tmp_path):
    failures = [None]

    class Flaky(zarr.storage.WrapperStore):
        async def get(self, key, prototype, byte_range=None):
            if hasattr(byte_range, "suffix") and failures:
                return failures.pop()
            return await super().get(key, prototype, byte_range)

    store = Flaky(zarr.storage.LocalStore(write(tmp_path, "sharded.zarr", X)))
    assert open_array(store).sample(np.array([[1, 2, 3]])) == X[1, 2, 3]
    assert not failures


def test_a_zip_store_open_for_writing_survives_being_sent(tmp_path):
    with zarr.storage.ZipStore(tmp_path / "a.zip", mode="w") as store:
        sent = pickle.dumps(open_array(zarr.create_array(store, data=X)))
    np.testing.assert_array_equal(everything(pickle.loads(sent)), X)


def test_identity_in_memory_follows_any_chunk():
    array = zarr.create_array({}, data=X, chunks=(4, 4, 4))
    before = open_array(array).identity()
    assert open_array(zarr.create_array({}, data=X, chunks=(4, 4, 4))).identity() == before
    array[7, 7, 7] = 0
    assert open_array(array).identity() != before
