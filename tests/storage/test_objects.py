"""Jobs on object stores: real protocols on loopback, and stores that fail or fall silent."""

import asyncio
import itertools
import socket

import pytest
import zarr

import dsfft
from dsfft.core.errors import StoreError
from dsfft.signals.files import failures
from dsfft.storage import journal
from tests.support.jobs import Model, until
from tests.support.servers import KEY, SECRET, s3, s3_server  # noqa: F401


@pytest.fixture
def gcs(monkeypatch):
    """The URL of a bucket on an emulator of Google Cloud Storage, to be opened anonymously."""
    emulator = pytest.importorskip("gcp_storage_emulator.server")
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", f"http://127.0.0.1:{port}")
    # Otherwise gcsfs asks Google itself, over gRPC, what kind of bucket this is.
    monkeypatch.setenv("GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT", "false")
    with emulator.create_server("127.0.0.1", port, in_memory=True, default_bucket="bucket"):
        yield "gs://bucket"


@pytest.mark.slow
def test_a_job_on_gcs_builds_on_its_samples(tmp_path, gcs):
    model = Model(tmp_path)
    options = ("--workers", 0, "--out", f"{gcs}/out.zarr", "--storage-option", "token=anon")
    assert "incomplete" in model.run(*options, "--max-samples", 60, status=3)
    said = model.run(*options)
    assert "exact" in said and f" {model.count()} samples" in said


@pytest.mark.slow
def test_a_job_killed_on_s3_resumes_and_shows_no_credential(tmp_path, s3):  # noqa: F811
    model, url = Model(tmp_path, k=30), f"{s3.url}/out.zarr"
    options = ("--workers", 0, "--out", url.replace("//", f"//{KEY}:{SECRET}@"))
    model.order("hang-always", after=20)
    with model.command(*options) as child:
        until(lambda: model.count() >= 20)
        until(lambda: any("values-" in key for key in s3.files.find(url)))
        child.kill()
    (tmp_path / "hang-always").unlink()
    assert any("claim" in key for key in s3.files.find(url))
    model.forget()
    said = model.run(*options)
    spectrum = dsfft.load(url)
    assert model.found(spectrum) and model.count() < spectrum.report.samples
    objects = s3.files.cat(s3.files.find(url))
    assert SECRET not in said and not any(SECRET.encode() in data for data in objects.values())
    assert not any("claim" in key for key in objects)


@pytest.fixture
def troubled(monkeypatch):
    """A store in memory, each of whose writes first awaits the last function in `troubles`."""
    monkeypatch.setattr(failures, "FIRST_PAUSE", 0.001)

    class Troubled(zarr.storage.WrapperStore):
        troubles = [lambda: asyncio.sleep(0)]  # noqa: RUF012

        async def set(self, key, value):
            await self.troubles[-1]()
            await super().set(key, value)

    return Troubled(zarr.storage.MemoryStore())


def test_writes_are_tried_again_and_a_lasting_failure_is_reported(tmp_path, troubled):
    model, writes = Model(tmp_path), itertools.count()

    async def fail(every):
        if next(writes) % every == 0:
            raise ConnectionResetError("the server hung up")

    def go_down(_):
        troubled.troubles.append(lambda: fail(1))

    with pytest.raises(StoreError, match=r"Cannot write.*hung up"):
        dsfft.transform(model.signal(), store=troubled, progress=go_down)
    assert dsfft.load(troubled).report.rounds == 1
    troubled.troubles.append(lambda: fail(7))
    dsfft.transform(model.signal(), store=troubled)
    assert model.found(dsfft.load(troubled))


def test_a_silent_store_does_not_keep_a_job_from_stopping(tmp_path, troubled, monkeypatch):
    monkeypatch.setattr(journal, "_FLUSH_SECONDS", 0.05)
    model, waiting, over = Model(tmp_path), [], []

    async def hang():
        waiting.append(1)
        while not over:
            await asyncio.sleep(0.01)

    def f(points):
        if hang in troubled.troubles:
            until(lambda: waiting)
            raise KeyboardInterrupt
        if model.count():
            troubled.troubles.append(hang)
        return model(points)

    with pytest.raises(KeyboardInterrupt):
        dsfft.transform(dsfft.Function(f, model.dim, 20), store=troubled)
    over.append(1)
    assert dsfft.load(troubled).report.status == "incomplete"
