"""Isolated modes of low order, which coded shifts name."""

import subprocess
import sys

import numpy as np
import pytest

import dsfft
from dsfft.sampling.planted import PlantedLattices
from tests.support.problems import Case, by_lattices, is_right, low_order_case, random_case


@pytest.mark.parametrize(("order", "limit"), [(3, 3500), (6, 7000)])
def test_the_order_is_learnt(order, limit):
    case = low_order_case((20,) * 1000, 256, order=order)
    result = by_lattices(PlantedLattices(*case[1:3], 20), low_order=True)
    assert result.report.status == "exact" and is_right(case, result)
    assert result.report.samples <= limit


def test_without_a_hint_the_first_modes_show_the_order():
    low, full = (make((20,) * 1000, 16) for make in (low_order_case, random_case))
    low, full = (by_lattices(PlantedLattices(*case[1:3], 20)).report for case in (low, full))
    assert low.status == "exact" and low.samples < 0.9 * full.samples


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "k", "kind", "noise", "limit"),
    [
        ((20,) * 1000, 256, Case.function, 0.1, 10_000),
        ((2,) * 500, 200, Case.grid, 0.0, 12_000),
        ((2,) * 500, 200, Case.grid, 0.1, 33_000),
        ((5,) * 200, 100, Case.grid, 0.0, 7000),
        ((20,) * 200, 100, Case.grid, 0.0, 10_000),
    ],
)
def test_samples(shape, k, kind, noise, limit):
    case = low_order_case(shape, k, seed=11)
    result = by_lattices(kind(case, noise), low_order=True)
    assert result.report.status == ("approximate" if noise else "exact")
    assert case.error(result) < max(1e-11, noise / 10)
    assert result.report.samples <= limit


@pytest.mark.parametrize("kind", [Case.function, Case.grid])
def test_modes_of_full_order_among_them_are_found(kind):
    low, full = low_order_case((4,) * 200, 40), random_case((4,) * 200, 2)
    case = Case(low.shape, *map(np.concatenate, zip(low[1:3], full[1:3], strict=True)))
    result = by_lattices(kind(case), low_order=True)
    assert result.report.status == "exact" and is_right(case, result)


def test_a_stored_job_resumes_from_its_coded_lattices(tmp_path):
    case = low_order_case((20,) * 300, 40)
    with pytest.warns(UserWarning, match="max_samples"):
        dsfft.transform(case.function(), max_samples=500, store=tmp_path / "job.zarr")
    assert is_right(case, dsfft.transform(case.function(), store=tmp_path / "job.zarr"))


@pytest.mark.slow
def test_a_few_modes_on_a_thousand_axes_take_few_samples_and_no_kernel():
    program = """
import sys, numpy as np, dsfft
f = lambda t: np.cos(2 * np.pi * (3 * t[:, 0] - 7 * t[:, 999])) + 0.5
report = dsfft.transform(dsfft.Function(f, dim=1000, bandwidth=20)).report
assert report.status == "exact" and report.samples <= 200, report
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
