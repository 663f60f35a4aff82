import asyncio
import itertools
import pickle
import socket
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from aiohttp import BasicAuth, web

import dsfft
from dsfft import DsfftError, Function
from dsfft.cli import main
from dsfft.core.errors import IncompleteWarning, SignalError, StoreError
from dsfft.execution.inline import InThread
from dsfft.execution.pieces import measure_round
from dsfft.sampling.planted import Planted, random_modes
from dsfft.sampling.points import Points
from dsfft.signals import transport
from dsfft.signals.model import Model as Simulator
from tests.support.jobs import snapshot, stored_samples
from tests.support.models import Model, serve_models

pytestmark = pytest.mark.slow

FREQUENCIES, COEFFICIENTS = random_modes((9,) * 12, 40, 0)
POINTS = np.random.default_rng(0).random((100, 12))
PLANTED = Planted(FREQUENCIES, COEFFICIENTS)


def wave(vectors, config):
    point = np.concatenate(vectors)[None]
    return [[config.get("gain", 1) * PLANTED(point)[0].real]]


WAVE = Model("wave", wave, inputs=(5, 7))


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(transport, "_FIRST_BACKOFF", 0.001)
    monkeypatch.setattr(transport, "_LEAST_PATIENCE", 0.2)


def assert_wave(spectrum):
    assert spectrum.report.status == "exact"
    truth = np.concatenate([FREQUENCIES, -FREQUENCIES])
    assert set(map(tuple, spectrum.frequencies)) == set(map(tuple, truth))
    np.testing.assert_allclose(spectrum(POINTS), PLANTED(POINTS).real, atol=1e-10)


def test_the_dimension_comes_from_the_server():
    with serve_models(WAVE) as url:
        assert_wave(dsfft.transform(Function(f"{url}/wave", bandwidth=9)))
        assert Function(url, 12, 9).problem.dim == 12  # the only model needs no name
        with pytest.raises(ValueError, match="takes 12 inputs, but was given 3"):
            Function(f"{url}/wave", 3, 9)


def test_the_command_reaches_the_server_from_workers_and_keeps_no_credential(tmp_path, capfd):
    with serve_models(WAVE) as url:
        source = f"{url}/wave?key=hunter2-key".replace("//", "//me:hunter2-word@")
        options = ["--bandwidth=9", "--workers=2", "--task-timeout=60", f"--out={tmp_path}"]
        assert main(["run", source, *options]) == 0
    assert_wave(dsfft.load(tmp_path))
    assert "hunter2" not in "".join(capfd.readouterr())
    assert not any(b"hunter2" in data for data, _ in snapshot(tmp_path).values())


def test_a_job_follows_its_model_to_another_address(tmp_path):
    calls = []

    def counted(vectors, config):
        calls.append(1)
        return wave(vectors, config)

    def run(url, **goal):
        return dsfft.transform(Function(url, bandwidth=9), store=tmp_path, **goal)

    with (
        serve_models(WAVE) as old,
        serve_models(Model("wave", counted, [12])) as new,
        serve_models(Model("wave", lambda vectors, _: wave(vectors, {"gain": 2}), [12])) as other,
    ):
        with pytest.warns(IncompleteWarning):
            kept = run(old, max_samples=150).report.samples
        with pytest.raises(StoreError, match="another function"):
            run(other)
        assert_wave(spectrum := run(new))
        assert len(calls) == spectrum.report.samples - kept + 3


def test_a_tenth_of_requests_fail_and_a_hundredth_stall(impatient):
    numbers, faults = itertools.count(1), []
    chances = np.random.default_rng(1).random(10_000)

    async def unreliable(request, handler):
        number = next(numbers)
        if number % 100 == 0:
            faults.append("stall")
            await asyncio.sleep(3600)
        if chances[number] < 0.1:
            faults.append(kind := ("crash", "busy", "drop", "garble")[number % 4])
            if kind == "drop":
                request.transport.abort()
            status = {"crash": 500, "busy": 429}.get(kind, 200)
            return web.Response(status=status, text='{"outp')
        return await handler(request)

    with serve_models(WAVE, middleware=unreliable) as url:
        assert_wave(dsfft.transform(Function(f"{url}/wave", bandwidth=9), 80))
    assert set(faults) == {"stall", "crash", "busy", "drop", "garble"}


def test_connections_are_few_and_reused():
    peers, meet, numbers = set(), threading.Barrier(3), itertools.count()

    async def note(request, handler):
        peers.add(request.transport.get_extra_info("peername"))
        return await handler(request)

    def together(vectors, config):
        if next(numbers) < 3:
            meet.wait(30)
        return wave(vectors, config)

    with serve_models(Model("wave", together, [12]), middleware=note) as url:
        signal = pickle.loads(pickle.dumps(Function(f"{url}/wave?concurrency=3", 12, 9)))
        peers.clear()
        with ThreadPoolExecutor(4) as threads:
            values = np.concatenate(list(threads.map(signal.sample, np.split(POINTS, 4))))
    np.testing.assert_allclose(values, PLANTED(POINTS).real, atol=1e-12)
    assert len(peers) == 3


def test_a_slow_model_is_waited_for(monkeypatch, impatient):
    monkeypatch.setattr(transport, "_FIRST_PATIENCE", 0.1)
    calls = []

    async def slow(request, handler):
        if request.path == "/Evaluate":
            calls.append(request)
            await asyncio.sleep(0.25)
        return await handler(request)

    with serve_models(WAVE, middleware=slow) as url:
        values = Function(f"{url}?concurrency=1", 12, 9).sample(POINTS[:4])
    np.testing.assert_allclose(values, PLANTED(POINTS[:4]).real, atol=1e-12)
    assert len(calls) <= 4 + 2  # only the first point is asked again


def measure(signal, count):
    return measure_round(InThread(signal), [Points(POINTS[:count])])[0]


class Traffic:
    """Counts a server's evaluations, and the most that it has held at once."""

    def __init__(self, seconds):
        self.seconds, self.requests, self.held, self.most = seconds, 0, 0, 0

    def model(self, vectors, config):
        time.sleep(self.seconds)
        return wave(vectors, config)

    def serve(self, slots):
        async def count(request, handler):
            step = request.path == "/Evaluate"
            self.requests, self.held = self.requests + step, self.held + step
            self.most = max(self.most, self.held)
            try:
                return await handler(request)
            finally:
                self.held -= step

        return serve_models(Model("wave", self.model, [12]), middleware=count, slots=slots)


@pytest.mark.parametrize(("query", "most"), [("", 4), ("&concurrency=16", 16)])
def test_a_queue_at_a_server_of_one_slot_is_no_stall(query, most):
    traffic = Traffic(0.1)
    with traffic.serve(slots=1) as url:
        values = measure(Function(f"{url}?timeout=1{query}", 12, 9), 20)
    np.testing.assert_allclose(values, PLANTED(POINTS[:20]).real, atol=1e-12)
    assert traffic.requests == 20 and 2 <= traffic.most <= most


def test_requests_widen_to_fill_a_server_of_many_slots():
    traffic = Traffic(0.2)
    with traffic.serve(slots=32) as url:
        measure(Function(url, 12, 9), 100)
    assert traffic.requests == 100 and traffic.most >= 16


def test_every_answer_is_stored_before_a_failure_ends_the_job(tmp_path, impatient):
    answers = []

    def tiring(vectors, config):
        if len(answers) == 23:
            raise RuntimeError("out of licences")
        answers.append(1)
        return wave(vectors, config)

    with (
        serve_models(Model("wave", tiring, [12]), slots=1) as url,
        pytest.raises(SignalError, match=r'HTTP 500.*missing="skip"'),
    ):
        dsfft.transform(Function(url, bandwidth=9), store=tmp_path)
    assert stored_samples(tmp_path) == 23


def test_the_sizes_may_take_longer_than_a_point_and_retry_after_is_honoured():
    times = []

    async def slow(request, handler):
        await asyncio.sleep(0.6 * (request.path == "/InputSizes"))
        times.append(time.monotonic())
        if request.path == "/Evaluate" and len(times) == 5:
            return web.Response(status=429, headers={"Retry-After": "1"})
        return await handler(request)

    with serve_models(WAVE, middleware=slow) as url:
        Function(f"{url}?timeout=0.4", 12, 9).sample(POINTS[:1])
    assert len(times) == 6 and times[5] - times[4] >= 1


def test_a_model_in_its_own_units_with_several_outputs_and_failed_runs(impatient):
    def beam(vectors, config):
        ((length, load),) = vectors
        if length > 2.8:
            raise ArithmeticError("buckled")
        return [[length * load], [np.nan if load < 11 else load, length]]

    inputs, quantiles = {"length": (1, 3), "load": (10, 20)}, POINTS[:40, :2]
    length, load = 1 + 2 * quantiles[:, 0], 10 + 10 * quantiles[:, 1]
    truth = np.column_stack([length * load, load, length])
    truth[(length > 2.8) | (load < 11)] = np.nan
    assert (length > 2.8).any() and (load < 11).any()
    with serve_models(Model("beam", beam, [2], outputs=[1, 2])) as url:
        signal = Simulator(url, inputs, outputs=3, missing="skip")
        np.testing.assert_allclose(signal.sample(quantiles), truth)
        with pytest.raises(ValueError, match="Pass outputs=3"):
            Simulator(url, inputs)


def test_a_model_that_never_answers_is_given_up(impatient):
    async def deaf(request, handler):
        await asyncio.sleep(3600 if request.path == "/Evaluate" else 0)
        return await handler(request)

    with serve_models(WAVE, middleware=deaf) as url:
        signal = Function(f"{url}?timeout=0.3", 12, 9)
        with pytest.raises(SignalError, match=r"no answer in time \(after 4 attempts\)"):
            signal.sample(POINTS)


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (lambda: [[np.nan]], "returned NaN"),
        (lambda: [[-np.inf]], "returned infinity"),
        (lambda: [[1.0, 2.0]], "InvalidOutput"),
        (lambda: 1 / 0, "HTTP 500.*after 9 attempts"),
    ],
)
def test_the_point_at_fault_is_named(impatient, output, message):
    def f(vectors, config):
        return output() if vectors[0][0] == POINTS[7, 0] else [[1.0]]

    with (
        serve_models(Model("m", f, [12])) as url,
        pytest.raises(SignalError, match=message) as info,
    ):
        Function(url, 12, 9).sample(POINTS[:20])
    assert str(POINTS[7].tolist()) in str(info.value)


def test_config_reaches_the_model_and_sets_it_apart():
    with serve_models(WAVE) as url:
        plain, loud = Function(url, 12, 9), Function(url + '?config={"gain":3}', 12, 9)
        np.testing.assert_allclose(loud.sample(POINTS[:2]), 3 * plain.sample(POINTS[:2]))
        assert loud.identity() != plain.identity()
        assert Function(f"{url}?concurrency=2", 12, 9).identity() == plain.identity()


def test_credentials_reach_the_server_and_nothing_else():
    async def guard(request, handler):
        login = BasicAuth.decode(request.headers["Authorization"])
        if (login.password, request.query["key"]) != ("hunter/2", "t0ken"):
            return web.Response(status=401, text=f"{login.password} {request.query['key']}")
        return await handler(request)

    with serve_models(WAVE, middleware=guard) as url:
        good = url.replace("://", "://me:hunter%2F2@") + "/wave?key=t0ken"
        signal = Function(good, bandwidth=9)
        assert signal.sample(POINTS[:1]) == pytest.approx(PLANTED(POINTS[:1]).real)
        with pytest.raises(SignalError, match="HTTP 401") as caught:
            Function(good + "s", bandwidth=9)
    text = repr(signal) + signal.identity() + "".join(traceback.format_exception(caught.value))
    assert "hunter" not in text and "t0ken" not in text


@pytest.mark.parametrize(
    ("tail", "message"),
    [
        ("/absent", "It has: wave, pair"),
        ("", "It has: wave, pair"),
        ("/pair", "Pass outputs=2"),
        ("/elsewhere/wave", "HTTP 404"),
        ("/wave?concurrency=0", "concurrency"),
        ("/wave?timeout=soon", "timeout"),
        ("/wave?config=3", "JSON object"),
        ("x/wave", "host:port/model"),
    ],
)
def test_unsuitable_models(tail, message):
    pair = Model("pair", wave, [12], outputs=[2])
    with serve_models(WAVE, pair) as url, pytest.raises(DsfftError, match=message):
        Function(url + tail, bandwidth=9)


def test_no_server(impatient):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(SignalError, match=r"refused.*server is running"):
            Function(f"umbridge+http://127.0.0.1:{closed.getsockname()[1]}/m", bandwidth=9)
