"""Clusters, servers and stores

Planted modes at N = 20, on real Dask processes on one machine, with Dask's profiler off. "Busy" is
the share of the threads' time within rounds that is spent in the function. The last two rows give
[the scale of a job](cluster.md#how-far-it-scales).
"""

import math
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import psutil
from benchmarks._trials import BANDWIDTH, Row, checked, duration, ratio, time_row, timed
from distributed import Client

import dsfft
from dsfft.execution.dispatch import OnDask
from dsfft.execution.inline import InThread
from dsfft.execution.pieces import measure_round
from dsfft.execution.pool import open_pool
from dsfft.sampling.planted import PlantedLattices, random_modes
from dsfft.sampling.points import Points
from tests.support import models
from tests.support.jobs import Cluster, Model
from tests.support.kills import kill_again_and_again

DIM = 100


def solve(wait: Callable[[], None], k: int, **job: Any) -> tuple[int, float]:
    """The samples and the seconds of a job whose function calls `wait` at each point."""
    frequencies, coefficients = truth = random_modes((BANDWIDTH,) * DIM, k)
    angles = 2 * np.pi * frequencies

    def f(point: np.ndarray) -> complex:
        wait()
        return coefficients @ np.exp(1j * (angles @ point))

    signal = dsfft.Function(f, DIM, BANDWIDTH, vectorized=False)
    spectrum, seconds = timed(lambda: dsfft.transform(signal, k, **job))
    checked(spectrum, truth)
    return spectrum.report.samples, seconds


def computing(seconds: float) -> Callable[[], None]:
    """A function that computes for this long, however its core is shared."""

    def wait() -> None:
        end = time.thread_time() + seconds
        while time.thread_time() < end:
            pass

    return wait


@contextmanager
def warm_cluster(folder: Path, workers: int, threads: int) -> Iterator[tuple[Client, Cluster]]:
    with Cluster(folder) as cluster:
        for _ in range(workers):
            cluster.worker(threads, env={"DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False"})
        cluster.wait(workers)
        with Client(cluster.address) as client:
            solve(lambda: time.sleep(0.01), 64)
            yield client, cluster


def occupancy(threads: int, wait: float, k: int) -> tuple[str, str, float, list[int]]:
    """The case, our figures, the seconds within rounds, and the rounds' sizes."""
    sizes, times, run = [], [], OnDask.run

    def timed_run(runner: OnDask, requests: Any, *rest: Any) -> None:
        sizes.append(sum(request.size for request in requests))
        times.append(timed(lambda: run(runner, requests, *rest))[1])

    with mock.patch.object(OnDask, "run", timed_run):
        samples, seconds = solve(lambda: time.sleep(wait), k)
    ceiling = samples / threads / sum(math.ceil(size / threads) for size in sizes)
    return (
        f"{threads} threads, {samples:,} points that wait {duration(wait)}",
        f"{samples * wait / threads / sum(times):.0%} busy (the rounds' sizes allow "
        f"{ceiling:.0%}); solver {1 - sum(times) / seconds:.1%} of the job",
        sum(times),
        sizes,
    )


def few_threads(folder: Path) -> Iterator[Row]:
    with warm_cluster(folder, 2, 16) as (client, _):
        case, ours, seconds, sizes = occupancy(32, wait := 0.02, 256)
        _, theirs = timed(
            lambda: [client.gather(client.map(time.sleep, [wait] * n, pure=False)) for n in sizes]
        )
    peer = f"{sum(sizes) * wait / 32 / theirs:.0%}, `client.map`"
    yield case, ours, peer, ratio(seconds, theirs)


def many_threads(folder: Path) -> Iterator[Row]:
    with warm_cluster(folder, 4, 64):
        for wait in (1.0, 0.5, 0.1):
            yield *occupancy(256, wait, 1000)[:2], "", ""


def two_cores(folder: Path) -> Iterator[Row]:
    (samples, one), (_, two) = (solve(computing(0.006), 128, workers=n) for n in (1, 2))
    yield time_row(f"2 workers, start included, {samples:,} points of 6 ms", two, one, "1 worker")


def servers(folder: Path) -> Iterator[Row]:
    def slow(vectors: Any, config: Any) -> list[list[float]]:
        time.sleep(0.1)
        return [[1.0]]

    for slots, count in ((1, 20), (32, 1000)):
        with models.serve_models(models.Model("slow", slow, [2]), slots=slots) as url:
            runner = InThread(dsfft.Function(url, bandwidth=BANDWIDTH))
            began = time.perf_counter()
            measure_round(runner, [Points(np.zeros((count, 2)))])
            busy = 0.1 * count / slots / (time.perf_counter() - began)
        case = f"UM-Bridge, {count:,} points of 0.1 s, {slots} at a time"
        yield case, f"server {busy:.0%} busy", "", ""


def kills(folder: Path) -> Iterator[Row]:
    losses = kill_again_and_again(Model(folder, dim=20, k=100, delay=0.004), workers=2, kills=6)
    lost = f"the same modes; at most {max(losses)} samples lost a kill"
    yield f"`kill -9` {len(losses)} times, 2 workers, points of 4 ms", lost, "", ""


def store_overhead(folder: Path) -> Iterator[Row]:
    def trial(**job: Any) -> tuple[int, float]:
        return min(solve(computing(0.001), 128, overwrite=True, **job) for _ in range(2))

    (samples, bare), (_, stored) = trial(), trial(store=folder / "out.zarr")
    yield time_row(f"With a store, {samples:,} points of 1 ms", stored, bare, "without")


def task_cost(folder: Path, tasks: int = 640) -> Iterator[Row]:
    with warm_cluster(folder, 1, 32) as (client, cluster), open_pool(client=client) as pool:
        pids = [psutil.Process().pid, cluster.scheduler.pid]
        pids += client.run(lambda: psutil.Process().pid).values()

        def cpu() -> np.ndarray:
            return np.array([sum(psutil.Process(pid).cpu_times()[:2]) for pid in pids])

        began = cpu()
        pool.map(abs, range(tasks), lambda index, result: None)
        cost = ", ".join(map(duration, (cpu() - began) / tasks))
    yield "CPU time of a task in the job, scheduler and worker", cost, "", ""


def large_job(folder: Path, dim: int = 10_000, k: int = 1000) -> Iterator[Row]:
    truth = random_modes((BANDWIDTH,) * dim, k, dtype=np.int8)
    spectrum, solving = timed(lambda: dsfft.transform(PlantedLattices(*truth, BANDWIDTH), k))
    checked(spectrum, truth)
    _, writing = timed(lambda: spectrum.save(folder / "out.zarr"))
    cost = f"{duration(solving)} to solve, {duration(writing)} to write"
    yield f"d = {dim:,}, k = {k:,}", f"{spectrum.report.samples:,} samples; {cost}", "", ""


CASES = (few_threads, many_threads, two_cores, servers, kills, store_overhead, task_cost, large_job)


def rows() -> Iterator[Row]:
    for case in CASES:
        with tempfile.TemporaryDirectory() as folder:
            yield from case(Path(folder))
