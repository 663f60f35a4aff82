"""Jobs on worker processes that the job starts itself."""

import importlib.util
import os
import sys
import threading
import time
import traceback
import urllib.request
from contextlib import closing

import dask
import numpy as np
import psutil
import pytest
import zarr

import dsfft
from dsfft.core.errors import ClusterError, SignalError
from dsfft.core.goal import Goal
from dsfft.execution.choice import choose_runner
from dsfft.execution.pieces import measure_round
from dsfft.job import run_job
from dsfft.sampling.points import Points
from dsfft.solvers.choice import choose_search
from tests.support.jobs import Model, alive
from tests.support.servers import s3, s3_server  # noqa: F401

pytestmark = pytest.mark.slow


def test_workers_sample_the_same_points_on_loopback_and_are_gone_afterwards(tmp_path):
    model, goal = Model(tmp_path), Goal()
    dsfft.transform(model.signal())
    points = model.points()
    model.forget()
    pages, hosts = [], set()

    def listening():
        everyone = map(psutil.Process, {os.getpid(), *model.pids()})
        sockets = [c for member in everyone for c in member.net_connections()]
        return {c.laddr for c in sockets if c.status == psutil.CONN_LISTEN}

    def fetch(link):
        assert link.startswith("http://127.0.0.1:")
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(link) as page:
            pages.append(page.status)

    before = listening()
    spectrum = run_job(
        model.signal(),
        goal,
        choose_search(model.signal(), goal, "auto"),
        method="auto",
        workers=2,
        after_round=lambda _: hosts.update(place.ip for place in listening() - before),
        on_dashboard=fetch,
    )
    assert model.found(spectrum) and pages == [200] and hosts == {"127.0.0.1"}
    assert sorted(model.points().tolist()) == sorted(points.tolist())
    assert len(model.pids() - {os.getpid()}) == 2 and not any(map(alive, model.pids()))


def test_a_module_loaded_from_outside_the_path_reaches_local_workers(tmp_path, monkeypatch):
    (tmp_path / "far.py").write_text("import numpy\ndef f(t): return numpy.ones(len(t))")
    spec = importlib.util.spec_from_file_location("far_away", tmp_path / "far.py")
    monkeypatch.setitem(sys.modules, "far_away", module := importlib.util.module_from_spec(spec))
    spec.loader.exec_module(module)
    assert dsfft.transform(dsfft.Function(module.f, 1, 8), workers=1).frequencies.tolist() == [[0]]


def test_a_function_that_cannot_be_pickled_gets_the_way_out():
    lock = threading.Lock()
    with pytest.raises(ValueError, match=r"cannot be pickled.*module:name"):
        dsfft.transform(dsfft.Function(lambda t: lock.locked(), 1, 8), workers=1)


def test_an_error_arrives_once_with_its_traceback_and_point(tmp_path):
    model = Model(tmp_path)

    def simulate(point):
        value = model(point)
        if model.count() == 20:
            raise FloatingPointError("diverged")
        return value

    store = tmp_path / "out.zarr"
    function = dsfft.Function(simulate, 6, 20, vectorized=False)
    with pytest.raises(SignalError, match="diverged") as caught:
        dsfft.transform(function, workers=1, store=store)
    assert model.count() == 20 and caught.value.point.tolist() == model.points()[-1].tolist()
    assert isinstance(caught.value.__cause__, FloatingPointError)
    assert "in simulate" in "".join(traceback.format_exception(caught.value))
    assert not any(map(alive, model.pids()))


def test_a_worker_dies_in_each_round(tmp_path):
    model = Model(tmp_path, k=4)
    model.order("die")
    spectrum = dsfft.transform(model.signal(), 4, workers=2, progress=lambda _: model.order("die"))
    assert model.found(spectrum) and len(model.pids()) >= 2


def test_a_hung_worker_is_replaced(tmp_path):
    model = Model(tmp_path)
    model.order("hang")
    assert model.found(dsfft.transform(model.signal(), workers=1, task_timeout=2))


@pytest.mark.parametrize(
    ("fault", "words"), [("die-always", "its worker died"), ("hang-always", "task timeout of 0.3")]
)
def test_retries_are_bounded_and_name_the_point(tmp_path, fault, words):
    model = Model(tmp_path)
    model.order(fault)
    children = set(psutil.Process().children())
    with dask.config.set({"dsfft.retries": 1}), pytest.raises(ClusterError) as caught:
        dsfft.transform(model.signal(), workers=1, task_timeout=0.3 if "hang" in fault else None)
    assert caught.match(rf"failed 2 times.*{words}.*the point \[0\..*--missing skip")
    assert set(psutil.Process().children()) <= children


def test_a_run_that_crashes_or_hangs_is_skipped():
    def f(point):
        if point[0] == 4:
            os._exit(1)
        time.sleep(120 * (point[0] == 9))
        return 2.0 * point[0]

    signal, indices = dsfft.GridFunction(f, 12, vectorized=False, missing="skip"), np.r_[9, 0, 4, 1]
    runner = choose_runner(signal, 1, None, 1.0, None, False)
    with dask.config.set({"dsfft.retries": 0}), closing(runner):
        (values,) = measure_round(runner, [Points(indices[:, None])])
    np.testing.assert_array_equal(values, np.where(np.isin(indices, [4, 9]), np.nan, 2 * indices))


def test_workers_read_a_cube_from_s3_and_the_result_goes_there(tmp_path, s3):  # noqa: F811
    x, y, z = np.ogrid[:128, :128, :128]
    data = np.cos(2 * np.pi * (5 * x - 40 * y + 17 * z) / 128).astype(np.float32)
    zarr.create_array(tmp_path / "cube.zarr", data=data, chunks=(32, 32, 32))
    url, store = s3.upload(tmp_path / "cube.zarr"), f"{s3.url}/out.zarr"
    dsfft.transform(url, 2, workers=2, store=store, storage_options=s3.options)
    remote, local = dsfft.load(store), dsfft.transform(tmp_path / "cube.zarr", 2)
    assert sorted(remote.frequencies.tolist()) == [[-5, 40, -17], [5, -40, 17]]
    np.testing.assert_allclose(remote.coefficients, local.coefficients, atol=1e-6)
