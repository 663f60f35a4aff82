import functools
import sys
import threading
import types

import numpy as np
import pytest

import dsfft
from dsfft.core.errors import StoreError
from dsfft.sampling.planted import Planted, random_modes
from dsfft.storage.identity import Identity, Verdict
from tests.support.jobs import snapshot

SHAPE = (16,) * 3


def planted(seed=0):
    return Planted(*random_modes(SHAPE, 5, seed))


def identity(f):
    return Identity(dsfft.Function(f, 3, 16))


def verdict(first, second):
    """Of `second` against a store that `first` has sampled for."""
    stored = identity(first)
    first(np.zeros((2, 3)))
    stored.find_counters()
    return identity(second).compare(stored.record)


def closure(seed=0, scale=1.0):
    modes, calls, seen = planted(seed), 0, []
    state = {"samples": 0, "scale": scale, "lock": threading.Lock()}

    def f(points):
        nonlocal calls
        calls += 1
        state["samples"] += len(points)
        seen.extend(points.tolist())
        return state["scale"] * modes(points)

    return f


class Counted:
    def __init__(self, f, label="", noise=0.0, rng=None):
        self.f, self.label, self.noise, self.samples = f, label, noise, 0
        self.rng = np.random.default_rng(rng)

    def __call__(self, points):
        self.samples += len(points)
        return self.f(points) + self.noise * self.rng.standard_normal(len(points))


def wave(points, frequency=1):
    return np.cos(2 * np.pi * frequency * points[:, 0])


def from_source(source):
    space = {"np": np}
    exec(source, space)
    return space["f"]


@pytest.mark.parametrize("make", [closure, lambda: Counted(planted()), lambda: Counted(closure())])
def test_counters_do_not_matter(make):
    used = make()
    assert verdict(used, make()) is Verdict.SAME
    f = make()
    stored = identity(f)
    f(np.zeros((2, 3)))
    stored.find_counters()
    for count in (1, 1000):
        f(np.zeros((count, 3)))
        assert identity(f).compare(stored.record) is Verdict.SAME


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (closure(), closure(seed=1), Verdict.SUSPECT),
        (closure(), closure(scale=2.0), Verdict.CHANGED),
        (planted(), planted(1), Verdict.SUSPECT),
        (planted().__call__, planted().__call__, Verdict.SAME),
        (functools.partial(wave, frequency=2), functools.partial(wave), Verdict.CHANGED),
        (Counted(wave), Counted(lambda points: wave(points)), Verdict.CHANGED),
        (wave, planted(), Verdict.CHANGED),
        (np.sum, np.sum, Verdict.SAME),
        (np.sum, np.prod, Verdict.CHANGED),
        (np.cos, np.sin, Verdict.CHANGED),
    ],
)
def test_verdicts(first, second, expected):
    assert verdict(first, second) is expected


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("def f(x)", "\n\n# moved\ndef f(x)", Verdict.SAME),
        ("np.cos", "np.sin", Verdict.CHANGED),
        ("2 * x", "3 * x", Verdict.CHANGED),
        ("A = 1", "A = 2", Verdict.CHANGED),
        ("A = 1", "A = 1; unused = 2", Verdict.SAME),
    ],
)
def test_helpers_and_globals_are_part_of_a_function(old, new, expected):
    source = "A = 1\ndef g(x): return 2 * x\ndef f(x): return A * np.cos(g(x[:, 0]))"
    assert verdict(from_source(source), from_source(source.replace(old, new))) is expected


def test_state_that_cannot_be_seen_is_never_trusted():
    hidden = (number for number in range(3))

    def f(points):
        return wave(points) if hidden else None

    assert verdict(f, f) is Verdict.UNSURE


def run(f, store, **options):
    return dsfft.transform(dsfft.Function(f, 3, 16), 5, store=store, **options)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_a_doubt_is_settled_by_a_few_samples(tmp_path, noise):
    first = run(Counted(closure(), "first", noise, 0), tmp_path)
    before = snapshot(tmp_path)
    same = Counted(closure(), "second", noise, 1)
    assert run(same, tmp_path).report.samples == first.report.samples
    assert 0 < same.samples <= (30 if noise else 8)
    for other in (closure(scale=2.0 if noise else 1 + 1e-9), closure(seed=1)):
        counted = Counted(other, "first", noise, 2)
        with pytest.raises(StoreError, match="another function"):
            run(counted, tmp_path)
        assert counted.samples <= (30 if noise else 6)
    assert snapshot(tmp_path) == before


def test_noise_does_not_hide_a_changed_coefficient(tmp_path):
    run(Counted(planted(), noise=0.05), tmp_path)
    changed = planted()
    changed.coefficients[0] += 0.01
    with pytest.raises(StoreError, match="another function"):
        run(Counted(changed, noise=0.05), tmp_path)


def test_captured_secrets_stay_out_of_the_store(tmp_path):
    run(Counted(planted(), {"hunter2-key": "hunter2-value"}), tmp_path)
    assert not any(b"hunter2" in data for data, _ in snapshot(tmp_path).values())


TEXT = """
import numpy as np, weights_helper
W = np.load(__file__.replace("model.py", "w.npy"))
hidden = (number for number in range(3))
def f(points):
    with open(__file__ + ".ledger", "ab") as ledger:
        ledger.write(b"." * len(points))
    return hidden and weights_helper.wave(points @ W)
"""


def test_a_function_given_as_text_includes_what_it_has_loaded(tmp_path, monkeypatch):
    def attempt(weights, wave):
        np.save(tmp_path / "w.npy", weights)
        helper = types.ModuleType("weights_helper")
        exec(f"import numpy as np\ndef wave(x): return np.{wave}(2 * np.pi * x)", vars(helper))
        monkeypatch.setitem(sys.modules, "weights_helper", helper)
        return run(f"{tmp_path}/model.py:f", tmp_path / "out").report.samples

    (tmp_path / "model.py").write_text(TEXT)
    samples = attempt([1, 2, 3], "cos")
    assert attempt([1, 2, 3], "cos") == samples
    assert (tmp_path / "model.py.ledger").stat().st_size <= samples + 8
    before = snapshot(tmp_path / "out")
    for change in (([1, 2, 4], "cos"), ([1, 2, 3], "sin")):
        with pytest.raises(StoreError, match="another function"):
            attempt(*change)
    assert snapshot(tmp_path / "out") == before
