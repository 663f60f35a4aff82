import dataclasses
import pkgutil
import subprocess
import sys

import numpy as np
import pytest

from dsfft import sampling
from dsfft.execution.pieces import Span
from dsfft.sampling.base import Request
from dsfft.sampling.points import Points
from dsfft.storage.log import Log, decode_plan, encode_plan
from dsfft.storage.objects import Folder
from dsfft.storage.schema import KINDS, Kind


@dataclasses.dataclass(frozen=True)
class Everything(Points):
    plain: tuple = ()


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "log").mkdir()
    return Folder(tmp_path)


def points(seed):
    return [Points(np.random.default_rng(seed).random((6, 2)))]


def test_every_kind_of_field_comes_back(monkeypatch):
    monkeypatch.setattr(sampling, "Everything", Everything, raising=False)
    monkeypatch.setattr(Everything, "__module__", "dsfft.sampling")
    kind = Kind("dsfft.sampling:Everything", "coordinates old_name=plain")
    monkeypatch.setitem(KINDS, "everything", kind)
    plain = (None, True, 2**80, 0.1, float("inf"), 1j, "é", ((1, 2), ()), np.int64(3))
    data = encode_plan([Everything(np.ones((2, 3), np.int16), plain)])
    assert b"old_name" in data and b"plain" not in data
    (request,) = decode_plan(data)
    assert type(request) is Everything and request.plain == plain
    np.testing.assert_array_equal(request.coordinates, np.ones((2, 3), np.int16), strict=True)


@pytest.mark.parametrize("name", KINDS)
def test_the_schema_stores_every_field_of_a_request(name):
    kind = pkgutil.resolve_name(KINDS[name].location)
    assert f"{kind.__module__}:{kind.__qualname__}" == KINDS[name].location
    fields = {field.name for field in dataclasses.fields(kind) if field.init}
    assert issubclass(kind, Request) and set(KINDS[name].attributes.values()) == fields


@pytest.mark.slow
def test_the_log_imports_no_request():
    modules = {kind.location.partition(":")[0] for kind in KINDS.values()} | {"numba"}
    code = (
        "import sys, dsfft; before = set(sys.modules); import dsfft.storage.log; "
        f"assert not {modules} & (sys.modules.keys() - before)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_values_keep_their_type_and_open_in_numpy(folder):
    log, plan = Log(folder, "a"), points(0)
    name = log.add_plan(0, "", plan)
    pieces = [(Span(0, 0, 2), np.ones(2, np.float32)), (Span(0, 2, 6), np.ones(4, np.complex64))]
    log.add_pieces(name, pieces)
    read = Log(folder, "a").pieces(name, plan)
    assert [(span, v.dtype) for span, v in read] == [(span, v.dtype) for span, v in pieces]
    (file,) = folder.path.rglob("values-*.npz")
    assert list(np.load(file)) == ["0-0-2", "0-2-6"]


def test_values_are_never_matched_with_another_plan(folder):
    log = Log(folder, "a")
    first = log.add_plan(0, "", points(0))
    second = log.add_plan(1, first, points(1))
    for name in (first, second):
        log.add_pieces(name, [(Span(0, 0, 6), np.ones(6))])
    (folder.path / "log/run-a" / first / "plan.npz").write_bytes(b"damaged")
    log = Log(folder, "a")
    assert list(log.plans()) == []
    assert log.pieces(log.add_plan(0, "", points(2)), points(2)) == []
    assert len(list(Log(folder, "a").plans())) == 1
    # Planned alike once more, the round finds its values, and the next round follows it again.
    log = Log(folder, "a")
    assert len(log.pieces(log.add_plan(0, "", points(0)), points(0))) == 1
    assert [name for name, _ in Log(folder, "a").plans()] == [first, second]


def test_an_object_array_is_not_unpickled(folder):
    class Trap:
        def __reduce__(self):
            return open, (str(folder.path / "sprung"), "w")

    name = Log(folder, "a").add_plan(0, "", points(0))
    arrays = {"0-0-1": np.array([Trap()], dtype=object)}
    np.savez(folder.path / "log/run-a" / name / "values-0-0-1.npz", **arrays)
    assert Log(folder, "a").pieces(name, points(0)) == []
    assert not (folder.path / "sprung").exists()
