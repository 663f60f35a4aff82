"""The recipes in deploy/, run with Dask's own commands wherever that is possible."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import yaml

import dsfft

DEPLOY = Path(__file__).parents[2] / "deploy"
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]

# The first worker to be called twice stops there until the test has cut it off.
TRAP = """
import os, time
rotors, calls = f, []

def f(points):
    calls.append(1)
    trap = os.environ.get("TRAP")
    if trap and len(calls) == 2:
        try:
            os.symlink(os.environ["HOST"], f"{trap}/victim")
        except FileExistsError:
            return rotors(points)
        while not os.path.exists(f"{trap}/cut"):
            time.sleep(0.05)
    return rotors(points)
"""


@pytest.fixture
def start(tmp_path):
    """Start a command of this environment. It is ended with the test."""
    processes = []

    def start(command, folder=tmp_path, prefix=(), **settings):
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        log = tmp_path / f"{len(processes)}.log"
        with log.open("w") as stream:
            process = subprocess.Popen(
                [*prefix, *shlex.split(command)],
                cwd=folder,
                env={**os.environ, "PATH": path, **settings},
                stdout=stream,
                stderr=stream,
                start_new_session=True,
            )
        process.log = log
        processes.append(process)
        return process

    yield start
    for process in processes:
        if process.poll() is None:
            os.killpg(process.pid, 9)
            process.wait()


@pytest.fixture
def network():
    """Hosts in namespaces of their own, joined by a bridge in another. None has a way out."""
    if not (sys.platform == "linux" and os.geteuid() == 0 and shutil.which("ip")):
        pytest.skip("network namespaces need Linux, root and the ip command")

    class Network:
        names = f"dsfft-{os.getpid()}-{{}}"

        def __init__(self):
            self.made = []

        def ip(self, host, command):
            subprocess.run(["ip", "-n", self.names.format(host), *command.split()], check=True)

        def make(self, host):
            if subprocess.run(["ip", "netns", "add", self.names.format(host)]).returncode:
                pytest.skip("this machine does not allow network namespaces")
            self.made.append(self.names.format(host))

        def join(self, host, address):
            """Gives the prefix that runs a command on the new host."""
            self.make(host)
            self.ip("hub", f"link add {host} type veth peer eth0 netns {self.made[-1]}")
            self.ip("hub", f"link set {host} master bridge0 up")
            self.ip(host, f"address add {address}/24 dev eth0")
            self.ip(host, "link set eth0 up")
            self.ip(host, "link set lo up")
            return "ip", "netns", "exec", self.made[-1]

    network = Network()
    try:
        network.make("hub")
        network.ip("hub", "link add bridge0 up type bridge")
        yield network
    finally:
        for name in network.made:
            subprocess.run(["ip", "netns", "delete", name], check=True)


def wait_until(condition, process):
    deadline = time.monotonic() + 180
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline, process.log.read_text()
        time.sleep(0.05)


def assert_rotors(job, store):
    assert job.wait(240) == 0, job.log.read_text()
    spectrum = dsfft.load(store)
    bonds = np.diff(np.eye(100, dtype=int), axis=0)
    assert spectrum.report.status == "exact"
    assert set(map(tuple, spectrum.frequencies)) == set(map(tuple, [*bonds, *-bonds]))
    np.testing.assert_allclose(spectrum.coefficients, -0.5, atol=1e-11)


@pytest.mark.slow
def test_the_compose_commands_on_separate_hosts_outlive_a_worker_cut_off(network, start, tmp_path):
    def command(service):
        return SERVICES[service]["command"].replace("//scheduler:", "//10.77.0.1:")

    folder = tmp_path / "job"
    folder.mkdir()
    (folder / "model.py").write_text((DEPLOY / "model.py").read_text() + TRAP)
    # By default Dask notices the silence after 30 s. This is the least that it accepts.
    hurry = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "12s"}
    start(command("scheduler"), prefix=network.join("scheduler", "10.77.0.1"), **hurry)
    for host, address in (("one", "10.77.0.2"), ("two", "10.77.0.3")):
        start(command("worker"), prefix=network.join(host, address), TRAP=str(tmp_path), HOST=host)
    settings = SERVICES["job"]["environment"]
    job = start(command("job"), folder, network.join("job", "10.77.0.4"), **settings)

    wait_until((tmp_path / "victim").is_symlink, job)
    # Off the bridge, its packets vanish and no connection is closed.
    network.ip("hub", f"link set {os.readlink(tmp_path / 'victim')} nomaster")
    (tmp_path / "cut").touch()
    assert_rotors(job, folder / "result.zarr")


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs the openssl command")
@pytest.mark.slow
def test_tls_admits_only_holders_of_the_key(start, tmp_path):
    for name in ("ours", "theirs"):
        assert start(f"{DEPLOY / 'make-certificates'} {name}").wait(60) == 0
    assert start(f"{DEPLOY / 'make-certificates'} ours").wait(60) != 0
    assert (tmp_path / "ours/cluster.key").stat().st_mode & 0o077 == 0
    ours = {"DASK_CONFIG": str(tmp_path / "ours/dask.yaml")}
    loopback = "--host 127.0.0.1 --dashboard-address 127.0.0.1:0"
    file = tmp_path / "scheduler.json"
    scheduler = start(f"dask scheduler {loopback} --port 0 --scheduler-file {file}", **ours)
    wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"), scheduler)
    address = json.loads(file.read_text())["address"]
    assert address.startswith("tls://127.0.0.1:")
    start(f"dask worker {address} {loopback} --nthreads 1", **ours)

    def run(address, out, **settings):
        model = f"{DEPLOY / 'model.py'}:f --dim 100 --bandwidth 3"
        return start(f"dsfft run {model} --scheduler {address} --out {out}", **settings)

    assert_rotors(run(address, "result.zarr", **ours), tmp_path / "result.zarr")

    # This client trusts the scheduler, so it is the scheduler that must refuse it.
    shutil.copy(tmp_path / "ours/ca.pem", tmp_path / "theirs")
    brief = {"DASK_DSFFT__CONNECT_TIMEOUT": "1s"}
    other_key = run(address, "a.zarr", DASK_CONFIG=str(tmp_path / "theirs/dask.yaml"), **brief)
    for job in (other_key, run(address.replace("tls", "tcp"), "b.zarr", **brief)):
        assert job.wait(120) == 1
        assert "TLS settings" in " ".join(job.log.read_text().split())


def test_nothing_is_published_beyond_loopback_or_the_cluster():
    published = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert published == ["127.0.0.1:8787:8787"]
    assert not any("network_mode" in service for service in SERVICES.values())
    text = (DEPLOY / "kubernetes/daskjob.yaml").read_text()
    scheduler = yaml.safe_load(text)["spec"]["cluster"]["spec"]["scheduler"]
    assert scheduler["service"]["type"] == "ClusterIP"
    assert "hostPort" not in text and "hostNetwork" not in text


@pytest.mark.slow
def test_the_daskjobs_arguments_suit_the_command(start, tmp_path):
    job = yaml.safe_load((DEPLOY / "kubernetes/daskjob.yaml").read_text())["spec"]["job"]
    command = shlex.join(job["spec"]["containers"][0]["args"])
    for pod, here in (
        ("--out=/work/", "--out="),
        ("/model/", f"{DEPLOY}/"),
        ("--scheduler=$(DASK_SCHEDULER_ADDRESS)", "--workers=0"),
    ):
        assert pod in command
        command = command.replace(pod, here)
    assert_rotors(start(command), tmp_path / "result.zarr")
