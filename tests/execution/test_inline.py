import subprocess
import threading

import numpy as np
import pytest
import zarr

import dsfft
from tests.support.jobs import Model, process


@pytest.mark.slow
def test_a_plain_job_loads_neither_distributed_nor_zarr_even_with_a_folder(tmp_path):
    code = (
        "import sys, dsfft, numpy\n"
        "signal = dsfft.Function(lambda t: numpy.cos(2 * numpy.pi * t[:, 0]), 2, 8)\n"
        "print(len(dsfft.transform(signal)), len(dsfft.transform(signal, store=sys.argv[1])))\n"
        "print({'distributed', 'zarr'} & set(sys.modules))"
    )
    with process("-c", code, tmp_path, stdout=subprocess.PIPE, text=True) as child:
        assert child.stdout.read() == "2 2\nset()\n"


def test_a_function_is_called_from_the_calling_thread_alone(tmp_path):
    model, threads = Model(tmp_path), set()

    def f(points):
        threads.add(threading.get_ident())
        return model(points)

    assert model.found(dsfft.transform(dsfft.Function(f, 6, 20), store=tmp_path / "out"))
    assert threads == {threading.get_ident()}


@pytest.mark.parametrize("stored", [False, True])
def test_cutting_a_round_into_pieces_reads_no_chunk_twice(tmp_path, stored):
    reads = []

    class Counting(zarr.storage.WrapperStore):
        async def get(self, key, prototype, byte_range=None):
            reads.extend([key] * key.startswith("c/"))
            return await super().get(key, prototype, byte_range)

    x, y = np.ogrid[:1024, :1024]
    data = np.exp(2j * np.pi * (37 * x + 300 * y) / 1024)
    array = zarr.create_array(Counting(zarr.storage.MemoryStore()), data=data, chunks=(32, 32))
    signal = dsfft.open_array(array)
    reads.clear()
    signal.identity()
    identity = len(reads)
    reads.clear()
    spectrum = dsfft.transform(signal, 1, store=tmp_path if stored else None)
    assert spectrum.frequencies.tolist() == [[37, 300]]
    assert len(reads) == spectrum.report.chunks_read + identity * stored


@pytest.mark.parametrize(
    ("arguments", "kind", "words"),
    [
        ({"workers": -1}, ValueError, "workers must be at least 0"),
        ({"workers": 1.5}, ValueError, "whole number"),
        ({"workers": "2"}, TypeError, "whole number"),
        ({"workers": 10**6}, ValueError, "memory"),
        ({"workers": 2, "client": "tcp://127.0.0.1:1"}, ValueError, "not both"),
        ({"client": 8786}, TypeError, "Dask client"),
        ({"client": " "}, ValueError, "empty"),
        ({"task_timeout": 5}, ValueError, "needs workers"),
        ({"task_timeout": 0, "workers": 1}, ValueError, "above zero"),
        ({"store": "out", "overwrite": "no"}, TypeError, "True or False"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(tmp_path, monkeypatch, arguments, kind, words):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(kind, match=words) as caught:
        dsfft.transform(Model(tmp_path).signal(), **arguments)
    assert isinstance(caught.value, dsfft.DsfftError) and not list(tmp_path.iterdir())
