"""Against the first release

The peer is commit ff91256, taken from the project's history and run in turns with this one. A cell
is samples (for a Zarr array, chunks), then time. Arrays have k=100 unless they are measured data.
"""

import contextlib
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from benchmarks._cases import CASES
from benchmarks._trials import (
    ROOT,
    Row,
    Trial,
    WrongAnswer,
    duration,
    in_turns,
    measured,
    ratio,
    timed,
    trial_row,
)

RELEASE = "ff91256"
FIRST_EXAMPLE = """
import numpy as np, dsfft
f = lambda t: np.cos(2 * np.pi * (3 * t[:, 0] - 7 * t[:, 999])) + 0.5
assert dsfft.transform(dsfft.Function(f, dim=1000, bandwidth=20)).report.status == "exact"
"""
# The release keeps its test signals elsewhere.
OLD_NAMES = """
import sys, dsfft.signals.planted as planted
planted.PlantedLattices = planted.PlantedLines
sys.modules["dsfft.sampling.planted"] = planted
"""


class Version:
    """A copy of the package as just installed, in a folder of its own."""

    def __init__(self, folder: Path, preamble: str = "") -> None:
        self._folder, self._preamble = folder, preamble
        path = os.pathsep.join([str(folder), str(ROOT / "scripts")])
        self._settings = {**os.environ, "PYTHONPATH": path, "NUMBA_CACHE_DIR": str(folder / "jit")}
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)

    def _python(self, code: str, **pipes: int) -> subprocess.Popen:
        check = f"import dsfft; assert dsfft.__file__.startswith({str(self._folder)!r})\n"
        command = [sys.executable, "-c", check + code]
        return subprocess.Popen(command, env=self._settings, cwd=self._folder, text=True, **pipes)

    def seconds(self, code: str) -> float:
        status, seconds = timed(lambda: self._python(code).wait())
        if status:
            raise WrongAnswer(f"{self._folder.name} fails on {code}")
        return seconds

    @contextlib.contextmanager
    def serving(self) -> Iterator[Callable[[str, int], Trial]]:
        """A function that runs a case in this version's process."""
        code = f"{self._preamble}\nfrom benchmarks._cases import serve; serve()"
        with self._python(code, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:

            def trial(case: str, seed: int) -> Trial:
                print(json.dumps([case, seed]), file=child.stdin, flush=True)
                if not (answer := child.stdout.readline()):
                    raise WrongAnswer(f"{self._folder.name} fails on {case}")
                samples, seconds = json.loads(answer)
                return Trial(samples, seconds, seconds, np.zeros(0))

            yield trial


def versions(folder: Path) -> tuple[Version, Version]:
    archive = subprocess.run(["git", "archive", RELEASE, "dsfft"], cwd=ROOT, stdout=subprocess.PIPE)
    if archive.returncode:
        sys.exit(f"This suite needs commit {RELEASE}. Run it in a clone with the whole history.")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / RELEASE, filter="data")
    shutil.copytree(
        ROOT / "dsfft", folder / "now/dsfft", ignore=shutil.ignore_patterns("__pycache__")
    )
    return Version(folder / "now"), Version(folder / RELEASE, OLD_NAMES)


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        now, then = versions(Path(folder).resolve())
        for when in ("after installation", "in a later process"):
            ours, theirs = now.seconds(FIRST_EXAMPLE), then.seconds(FIRST_EXAMPLE)
            case = f"d=1000, 3 modes, {when}"
            yield case, duration(ours), duration(theirs), ratio(ours, theirs)
        with now.serving() as mine, then.serving() as others:
            for name, case in CASES.items():
                if case.data is None or measured(case.data):
                    sides = partial(mine, name), partial(others, name)
                    yield trial_row(name, *in_turns(*sides, repeats=case.repeats))
