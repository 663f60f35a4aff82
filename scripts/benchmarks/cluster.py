"""Clusters, faults and stores

Planted modes at N = 20, on real Dask processes on one machine. Every evaluated point goes into a
ledger, which gives the counts of samples. The last rows are the costs from which
[the scale of a job](cluster.md#how-far-it-scales) is calculated.
"""

import asyncio
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import psutil
from benchmarks._trials import BANDWIDTH, Row, WrongAnswer, checked, duration, lines_trial, timed
from distributed import Client

import dsfft
from dsfft.core.errors import ClusterError
from dsfft.execution.dispatch import TASK_SECONDS
from dsfft.execution.pieces import Span
from dsfft.execution.session import Session, Task
from dsfft.sampling.planted import Planted, PlantedLattices, random_modes
from dsfft.sampling.points import Points
from dsfft.storage.log import Log
from dsfft.storage.objects import Folder
from tests.support.jobs import Cluster, Link, Model
from tests.support.kills import kill_again_and_again

SAME = "the same frequencies"


def solve(model: Model, **job: Any) -> dsfft.Spectrum:
    spectrum = dsfft.transform(model.signal(), **job)
    checked(spectrum, (model.planted.frequencies, model.planted.coefficients))
    return spectrum


def kills(folder: Path) -> Iterator[Row]:
    model = Model(folder, dim=40, k=200, delay=0.004)
    losses = kill_again_and_again(model, workers=2, kills=20)
    yield (
        "`kill -9` of `dsfft run` on 2 workers at 20 random moments, then the same command",
        f"{SAME}; only tasks in flight are sampled again",
        f"the same, from the same {model.count() - sum(losses):,} points; {len(losses)} kills lost "
        f"{np.mean(losses):.0f} samples on average and {max(losses)} at most, where two tasks "
        f"hold up to {2 * TASK_SECONDS / model.delay:.0f}",
        len(losses) == 20,
    )


def killed_workers(folder: Path) -> Iterator[Row]:
    model = Model(folder, dim=20, k=40)
    model.order("die")
    spectrum = solve(model, workers=2, progress=lambda _: model.order("die"))
    yield (
        "A worker killed in each round",
        SAME,
        f"the same, in {spectrum.report.rounds} rounds",
        True,
    )


def broken_cluster(folder: Path) -> Iterator[Row]:
    model, store = Model(folder, dim=20, k=40), folder / "out.zarr"
    with Cluster(folder) as cluster, Link() as link:
        cluster.worker(link=link), cluster.worker()
        cluster.wait(2)
        solve(model, client=cluster.address, task_timeout=1, progress=lambda _: link.cut.set())
        yield (
            "A worker cut off from the network, with a task timeout of 1 s",
            SAME,
            "the same",
            True,
        )

    def kill(state: Any) -> None:
        if state.round == 2:
            cluster.scheduler.kill()

    model.forget()
    with Cluster(folder) as cluster, suppress(ClusterError):
        cluster.worker()
        solve(model, client=cluster.address, store=store, progress=kill)
        raise WrongAnswer("the job ended before its scheduler was killed")
    samples = solve(model, workers=2, store=store).report.samples
    again = model.count() - samples
    yield "The scheduler killed, then a rerun", SAME, f"the same; {again} samples taken twice", True


def unreliable_server(folder: Path) -> Iterator[Row]:
    from aiohttp import web

    from tests.support import models

    frequencies, coefficients = random_modes((BANDWIDTH - 1,) * 20, 60)
    planted, dice, faults = Planted(frequencies, coefficients), np.random.default_rng(0), []

    async def unreliable(request: Any, handler: Any) -> Any:
        if (chance := dice.random()) < 0.11:
            faults.append(chance < 0.01)
            await asyncio.sleep(3600 * faults[-1])
            return web.Response(status=500)
        return await handler(request)

    model = models.Model("wave", lambda vectors, _: [[planted(np.array(vectors))[0].real]], [20])
    with models.serve_models(model, middleware=unreliable) as url:
        spectrum = dsfft.transform(dsfft.Function(url, bandwidth=BANDWIDTH), workers=2)
    pairs = np.vstack([frequencies, -frequencies]), np.r_[coefficients, coefficients.conj()] / 2
    checked(spectrum, pairs)
    yield (
        "An UM-Bridge model that fails 10% of requests and stalls on 1%",
        SAME,
        f"the same; {spectrum.report.samples:,} samples, {faults.count(False)} failures and "
        f"{faults.count(True)} stalls",
        True,
    )


def slow_trial(wait: Any, dim: int, k: int, **job: Any) -> tuple[int, float]:
    """The samples and the seconds of a job whose function calls `wait` at each point."""
    truth = random_modes((BANDWIDTH,) * dim, k)
    planted = Planted(*truth)

    def f(point: np.ndarray) -> complex:
        wait()
        return planted(point[None])[0]

    signal = dsfft.Function(f, dim, BANDWIDTH, vectorized=False)
    spectrum, seconds = timed(lambda: dsfft.transform(signal, k, **job))
    checked(spectrum, truth)
    return spectrum.report.samples, seconds


def busy(seconds: float) -> Any:
    """A function that computes for this long, however its core is shared."""

    def wait() -> None:
        end = time.thread_time() + seconds
        while time.thread_time() < end:
            pass

    return wait


def two_cores(folder: Path) -> Iterator[Row]:
    (samples, one), (_, two) = (slow_trial(busy(0.006), 100, 200, workers=n) for n in (1, 2))
    yield (
        f"A CPU-bound function, {samples:,} points of 6 ms, the workers' start included",
        "2 workers at least 1.7× as fast as 1",
        f"{one / two:.2f}× ({duration(one)} and {duration(two)})",
        one / two >= 1.7,
    )


def many_threads(folder: Path) -> Iterator[Row]:
    with Cluster(folder) as cluster:
        cluster.worker(threads=16), cluster.worker(threads=16)
        cluster.wait(2)
        with Client(cluster.address) as client:
            slow_trial(lambda: None, 100, 64)  # the workers import dsfft
            for k, target in ((256, "32 worker threads at least 24× as fast as 1"), (64, "")):
                samples, seconds = slow_trial(lambda: time.sleep(0.02), 100, k)
                gain = 0.02 * samples / seconds
                yield (
                    f"A function that waits 20 ms per point, {samples:,} points, on 32 threads",
                    target,
                    f"{gain:.1f}× ({duration(seconds)}, where one thread would wait "
                    f"{duration(0.02 * samples)})",
                    gain >= 24 if target else None,
                )
            yield task_cost(client, cluster)


def task_cost(client: Client, cluster: Cluster, waves: int = 20, width: int = 32) -> Row:
    def cpu() -> np.ndarray:
        workers = sum(sum(psutil.Process(pid).cpu_times()[:2]) for pid in pids)
        scheduler = sum(psutil.Process(cluster.scheduler.pid).cpu_times()[:2])
        return np.array([time.process_time(), scheduler, workers])

    pids = client.run(lambda: psutil.Process().pid).values()
    flights = Session(client, False, 60)
    flights.share("signal", cloudpickle.dumps(dsfft.Function(lambda t: t[:, 0], 1, 2)))
    flights.begin_round([Points(np.zeros((1, 1)))])
    began = cpu()
    for _ in range(waves):
        flights.send([Task([Span(0, 0, 1)]) for _ in range(width)])
        replies: list[Any] = []
        while len(replies) < width:
            replies += [reply for _, reply in flights.replies(60)]
        if any(reply[0] != "done" for reply in replies):
            raise WrongAnswer(f"a task failed: {replies}")
    job, scheduler, worker = map(duration, (cpu() - began) / (waves * width))
    flights.close(tidy_workers=True)
    cost = f"{job} in the job, {scheduler} in the scheduler and {worker} in the worker"
    return "CPU time for one task", "", cost, None


def store_overhead(folder: Path) -> Iterator[Row]:
    def trial(**job: Any) -> tuple[int, float]:
        runs = [slow_trial(busy(0.001), 100, 128, overwrite=True, **job) for _ in range(2)]
        return min(runs)

    (samples, bare), (_, stored) = trial(), trial(store=folder / "out.zarr")
    yield (
        f"Writing to a store, on {samples:,} points of 1 ms",
        "under 5% more time",
        f"{stored / bare - 1:+.1%} ({duration(bare)} and {duration(stored)})",
        stored / bare < 1.05,
    )


def round_costs(folder: Path) -> Iterator[Row]:
    dim, k = 10_000, 1000
    truth = random_modes((BANDWIDTH,) * dim, k, dtype=np.int8)
    store = folder / "out.zarr"
    spectrum = dsfft.transform(PlantedLattices(*truth, BANDWIDTH), k, store=store)
    checked(spectrum, truth)
    objects = Folder(store)
    (run,) = store.glob("log/run-*")
    plans = [plan for _, plan in Log(objects, run.name.removeprefix("run-")).plans()]
    sent = [len(cloudpickle.dumps(plan)) for plan in plans]
    values = sum(path.stat().st_size for path in run.rglob("values-*"))
    samples = spectrum.report.samples
    yield (
        f"Bytes per round at d = {dim:,} and k = {k:,}",
        "",
        f"to each worker, a plan of {np.median(sent) / 1e3:,.0f} kB (median of {len(sent)} rounds; "
        f"at most {max(sent) / 1e3:,.0f} kB); back, {values / samples:.1f} B for each of "
        f"{samples:,} samples in all",
        None,
    )

    largest = max((request for plan in plans for request in plan), key=lambda r: r.size)
    count = min(largest.size, 20_000)
    _, seconds = timed(lambda: sum(map(len, largest.batches(0, count, 100))))
    yield (
        f"Building one point of {dim:,} axes, on a worker",
        "",
        f"{1e6 * seconds / count:.0f} µs",
        None,
    )

    entries = dim * k / 1e6
    solving = lines_trial(dim, k, "auto").seconds
    _, writing = timed(lambda: spectrum.save(folder / "copy.zarr"))
    size = sum(path.stat().st_size for path in (folder / "copy.zarr").rglob("*") if path.is_file())
    yield (
        "The job's own work on that signal, per million entries of `frequencies`",
        "",
        f"{duration(solving / entries)} to solve, the signal's FFTs included; "
        f"{duration(writing / entries)} and {size / entries / 1e6:.1f} MB to write a result",
        None,
    )


CASES = (
    kills,
    killed_workers,
    broken_cluster,
    unreliable_server,
    two_cores,
    many_threads,
    store_overhead,
    round_costs,
)


def rows() -> Iterator[Row]:
    for case in CASES:
        with tempfile.TemporaryDirectory() as folder:
            yield from case(Path(folder))
