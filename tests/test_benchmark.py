"""The driver of the benchmarks, on small suites in a copy of its folder."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow


@pytest.fixture
def clone(tmp_path):
    (tmp_path / "scripts/benchmarks").mkdir(parents=True)
    shutil.copy(Path(__file__).parents[1] / "scripts/benchmark", tmp_path / "scripts")
    (tmp_path / "scripts/benchmarks/shared.py").write_text("TARGET = 'a | b'")
    return tmp_path


def suite(clone, name, body):
    text = f'"""About {name}\n\nSome text.\n"""\nfrom benchmarks.shared import TARGET\n'
    (clone / f"scripts/benchmarks/{name}.py").write_text(f"{text}def rows():\n    {body}\n")


def benchmark(clone, *names):
    done = subprocess.run(
        [sys.executable, clone / "scripts/benchmark", *names], capture_output=True
    )
    return done.returncode, (clone / "docs/benchmarks.md").read_text()


def test_only_the_sections_that_ran_are_rewritten(clone):
    suite(clone, "one", "yield 'first', TARGET, 'old one', '2.0'")
    suite(clone, "two", "open('docs/img/plot.png', 'w').write('x'); yield 'b', '', 'old two', ''")
    code, page = benchmark(clone)
    assert code == 0
    assert "## About one\n\nSome text." in page and r"| first | a \| b | old one | 2.0 |" in page
    assert "scripts/benchmark two` took" in page and "cores" in page and "numpy 2" in page
    assert page.count("(img/plot.png)") == 1 and "shared" not in page

    suite(clone, "one", "yield 'first', TARGET, 'the new one', '**0.5**'")
    suite(clone, "two", "yield 'b', '', 'the new two', ''")
    assert benchmark(clone, "--dry") == (0, page)
    code, page = benchmark(clone, "one")
    assert code == 0
    assert page.index("| the new one | **0.5** |") < page.index("old two")
    assert "old one" not in page and page.count("# Benchmarks") == 1
    assert page.count("cores") == page.count("Same machine") == 1


@pytest.mark.parametrize(
    "failure", ["assert 1 == 2", "import os; os._exit(9)", "__import__('time').sleep(99)"]
)
def test_a_wrong_answer_a_crash_or_a_hang_fails_the_run_but_not_the_other_suites(clone, failure):
    suite(clone, "one", f"yield 'unchecked', '', '', ''; {failure}")
    suite(clone, "two", "yield 'sound', '', '', ''")
    code, page = benchmark(clone, *["--timeout", "4"] * ("sleep" in failure))
    assert code == 1
    assert "sound" in page and "unchecked" not in page
    assert benchmark(clone, "three") == (2, page)


def test_a_race_gives_both_sides_the_same_terms(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts")
    from benchmarks._trials import race, ratio

    calls = []
    jobs = [lambda seed, side=side: calls.append((side, seed)) or side for side in "ab"]
    timings = race(*jobs, repeats=2, before=lambda: calls.append("flush"))
    assert calls == [c for seed in range(3) for side in "ab" for c in ("flush", (side, seed))]
    assert [timing.result for timing in timings] == ["a", "b"]
    assert [ratio(1, 2), ratio(2, 1), ratio(1, 1234)] == ["2.0", "**0.50**", "1,200"]
