"""Jobs on a scheduler and workers that were started by their own commands."""

import os
import signal
import threading
import time
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_client, get_worker

import dsfft
from dsfft.core.errors import ClusterError, SignalError
from dsfft.execution import internals, session
from tests.support.jobs import Cluster, Link, Model, job, until

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """Two workers of three threads, for the tests that do them no harm."""
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        cluster.pids = {cluster.worker(threads=3).pid for _ in range(2)}
        cluster.wait(2)
        yield cluster


@pytest.fixture
def cluster(tmp_path):
    with Cluster(tmp_path) as cluster:
        yield cluster


@pytest.fixture
def model(tmp_path):
    return Model(tmp_path)


def test_the_active_client_is_used_and_left_as_it_was(shared, model):
    with Client(shared.address) as client:
        assert model.found(dsfft.transform(model.signal()))
        assert model.pids() == shared.pids
        until(lambda: not client.who_has())
        assert not any(client.get_metadata("dsfft").values())
        # Inside a task, a job must not wait for the cluster that it occupies.
        assert model.found(client.submit(dsfft.transform, model.signal()).result())
    with pytest.raises(ClusterError, match="closed"):
        dsfft.transform(model.signal(), client=client)
    model.forget()
    assert model.found(dsfft.transform(model.signal())) and model.pids() == {os.getpid()}


def test_a_large_plan_arrives_and_each_thread_unpickles_once(shared, tmp_path, monkeypatch):
    class Stamped(Model):
        def __setstate__(self, state):
            vars(self).update(state)
            with open(f"{self.folder}/arrivals", "a") as file:
                file.write(f"{os.getpid()}-{threading.get_ident()} ")

    monkeypatch.setattr(session, "_INLINE_PLAN_BYTES", 0)
    model = Stamped(tmp_path)
    assert model.found(dsfft.transform(model.signal(), client=shared.address))
    arrivals = (tmp_path / "arrivals").read_text().split()
    assert 2 <= len(arrivals) == len(set(arrivals)) <= 6


def test_slow_points_reach_every_thread(shared, tmp_path):
    model = Model(tmp_path, k=4, delay=0.02)

    def f(point):
        Path(tmp_path, f"thread-{os.getpid()}-{threading.get_ident()}").touch()
        return model(point)

    function = dsfft.Function(f, 6, 20, vectorized=False)
    assert model.found(dsfft.transform(function, client=shared.address))
    assert len(list(tmp_path.glob("thread-*"))) == 6


def test_each_thread_has_its_own_copy_of_a_callable_with_state(shared):
    class Solver:
        def __call__(self, point):
            self.x = point[0]
            time.sleep(0.002)
            return np.exp(6j * np.pi * self.x)

    function = dsfft.Function(Solver(), 2, 16, vectorized=False)
    spectrum = dsfft.transform(function, client=shared.address)
    assert spectrum.frequencies.tolist() == [[3, 0]] and spectrum.report.status == "exact"


def test_workers_0_ignores_the_active_client(shared, model):
    with Client(shared.address):
        assert model.found(dsfft.transform(model.signal(), workers=0))
    assert model.pids() == {os.getpid()}


def test_jobs_inside_tasks_that_hold_every_thread(cluster, model):
    def nested(seed):
        Path(model.folder, f"began-{seed}").touch()
        until(lambda: len(list(Path(model.folder).glob("began-*"))) == 2)
        return dsfft.transform(model.signal(), client=get_client(), seed=seed)

    cluster.worker(threads=2)
    with Client(cluster.address) as client:
        assert all(model.found(task.result(120)) for task in client.map(nested, [1, 2]))


def test_the_scheduler_forgets_the_signal_of_a_killed_job(shared, tmp_path):
    model = Model(tmp_path, delay=0.05)
    with Client(shared.address) as client, job(model, client=shared.address) as child:
        until(model.count)
        assert any(client.get_metadata("dsfft").values())
        child.kill()
        until(lambda: not any(client.get_metadata("dsfft").values()))


def test_a_task_can_read_the_schedulers_metadata(shared):
    with Client(shared.address) as client:
        client.set_metadata(["a", "b"], b"c")
        read = client.submit(lambda: internals.scheduler_metadata(get_worker(), ["a", "b"]))
        assert read.result() == b"c"


def test_an_adaptive_cluster_grows_with_the_work(tmp_path):
    model = Model(tmp_path, k=100, dim=20, delay=0.1)
    place = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **place) as cluster:
        cluster.adapt(minimum=0, maximum=16, interval="200ms")
        with job(model, k=100, client=cluster.scheduler_address) as child:
            until(lambda: len(cluster.scheduler.workers) >= 8 or child.poll() is not None)
            assert len(cluster.scheduler.workers) >= 8


UNSAFE = """
import threading, time, numpy
lock, state = threading.Lock(), {}
def f(point):
    state["x"] = point[0]
    time.sleep(0.002)
    return numpy.exp(6j * numpy.pi * state["x"]) + lock.locked()
"""


def test_a_file_is_sent_and_need_not_be_picklable_or_thread_safe(shared, tmp_path):
    (tmp_path / "model.py").write_text(UNSAFE)
    function = dsfft.Function(f"{tmp_path}/model.py:f", 2, 16, vectorized=False)
    (tmp_path / "model.py").unlink()
    spectrum = dsfft.transform(function, client=shared.address)
    assert spectrum.frequencies.tolist() == [[3, 0]] and spectrum.report.status == "exact"


@pytest.mark.parametrize("text", [False, True])
def test_a_worker_without_the_users_module_says_so(shared, tmp_path, monkeypatch, text):
    name = f"only_here_{text}"
    (tmp_path / f"{name}.py").write_text("def f(t): return t[:, 0]")
    monkeypatch.syspath_prepend(tmp_path)
    f = f"{name}:f" if text else __import__(name).f
    with pytest.raises((ClusterError, SignalError), match=f"cannot import the module '{name}'"):
        dsfft.transform(dsfft.Function(f, 1, 8), client=shared.address)


@pytest.mark.parametrize("kind", ["numpy", "dask", "persisted"])
def test_arrays_are_read_inside_tasks(shared, kind):
    x, y = np.ogrid[:256, :256]
    data = np.exp(2j * np.pi * (7 * x - 100 * y) / 256)
    with Client(shared.address) as client:
        array = data if kind == "numpy" else da.from_array(data, chunks=64)
        spectrum = dsfft.transform(array.persist() if kind == "persisted" else array, 1)
        assert client.status == "running"
    assert spectrum.frequencies.tolist() == [[7, -100]]


def test_a_large_array_in_memory_is_not_sent(monkeypatch):
    data = np.exp(2j * np.pi * 12345 * np.arange(2**21) / 2**21)
    assert dsfft.transform(data, 1, client="tcp://127.0.0.1:1").frequencies.tolist() == [[12345]]


def test_no_scheduler(model):
    with dask.config.set({"dsfft.connect-timeout": 0.2}):
        for address in ("tcp://127.0.0.1:1", "nonsense://127.0.0.1:1", "127.0.0.1:port"):
            with pytest.raises(ClusterError, match="Cannot connect to a Dask scheduler"):
                dsfft.transform(model.signal(), client=address)


def test_no_worker_and_then_late_ones(cluster, model):
    with dask.config.set({"dsfft.worker-timeout": "300ms"}):  # noqa: SIM117
        with pytest.raises(ClusterError, match=r"No worker has joined.*worker-timeout"):
            dsfft.transform(model.signal(), client=cluster.address)
    pids = {cluster.worker().pid}

    def join(state):
        if state.round == 1:
            os.kill(*pids, signal.SIGKILL)
            pids.add(cluster.worker().pid)

    assert model.found(dsfft.transform(model.signal(), client=cluster.address, progress=join))
    assert model.pids() == pids


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("raise ModuleNotFoundError(\"No module named 'dsfft'\")", "cannot import dsfft"),
        ("__version__ = '9.9'", "has dsfft 9.9"),
    ],
)
def test_a_worker_without_our_dsfft_says_so(tmp_path, model, source, words):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/dsfft.py").write_text(source)
    env = {"PYTHONPATH": str(tmp_path / "site")}
    with Cluster(tmp_path, env) as cluster:
        cluster.worker(env=env)
        with pytest.raises(ClusterError, match=f"{words}.*Install dsfft {dsfft.__version__}"):
            dsfft.transform(model.signal(), client=cluster.address)


def test_the_scheduler_is_killed_and_the_job_resumes(cluster, model, tmp_path):
    cluster.worker()
    store = tmp_path / "out.zarr"
    with pytest.raises(ClusterError, match=r"scheduler.*was lost.*resumes"):
        dsfft.transform(
            model.signal(),
            client=cluster.address,
            store=store,
            progress=lambda _: (cluster.scheduler.kill(), cluster.scheduler.wait()),
        )
    spectrum = dsfft.transform(model.signal(), store=store)
    assert model.found(spectrum) and model.count() == spectrum.report.samples


def test_a_worker_is_cut_off(cluster, model):
    link = cluster.enter_context(Link())
    pids = {cluster.worker(link=link).pid, cluster.worker().pid}
    cluster.wait(2)
    spectrum = dsfft.transform(
        model.signal(), client=cluster.address, task_timeout=1, progress=lambda _: link.cut.set()
    )
    assert model.found(spectrum) and model.pids() == pids


def test_a_hung_worker_is_restarted_by_its_nanny(cluster, model):
    cluster.worker(nanny=True)
    model.order("hang")
    assert model.found(dsfft.transform(model.signal(), client=cluster.address, task_timeout=2))
