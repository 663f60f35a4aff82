"""Signals whose spectra are known, and the comparison of a result with them."""

import itertools
import warnings
from typing import NamedTuple

import numpy as np

import dsfft
from dsfft.core.goal import Goal
from dsfft.job import run_job
from dsfft.sampling.planted import Planted, random_modes
from dsfft.solvers.lattice import LatticeSearch


class Case(NamedTuple):
    shape: tuple
    frequencies: np.ndarray
    coefficients: np.ndarray
    real: bool = False

    def function(self, noise=0.0, seed=0):
        return dsfft.Function(self.callable(noise, seed), len(self.shape), self.shape)

    def callable(self, noise=0.0, seed=0):
        planted = Planted(self.frequencies, self.coefficients)
        return noisy(lambda t: planted(t).real if self.real else planted(t), noise, seed)

    def grid(self, noise=0.0, seed=0):
        def values(indices):
            if max(self.shape) <= 2**10:
                turns = indices / self.shape @ self.frequencies.T
            else:
                # Python's integers keep the phases of a long axis exact.
                kind = np.int64 if max(self.shape) < 2**31 else object
                products = indices.astype(kind)[:, None] * self.frequencies.astype(kind)
                turns = (products % self.shape / self.shape).sum(axis=2).astype(float)
            total = np.exp(2j * np.pi * (turns % 1)) @ self.coefficients
            return total.real if self.real else total

        return dsfft.GridFunction(noisy(values, noise, seed), self.shape)

    def array(self):
        dense = np.zeros(self.shape, complex)
        dense[tuple(self.frequencies.T)] = self.coefficients
        values = np.fft.ifftn(dense, norm="forward")
        return values.real if self.real else values

    def error(self, spectrum):
        """The largest error of a coefficient, or infinity unless the frequencies are the same."""
        found, true = as_dict(spectrum), as_dict(self)
        if found.keys() != true.keys() or len(found) != len(spectrum.coefficients):
            return np.inf
        return max((abs(found[w] - true[w]) for w in true), default=0.0)

    def distance(self, spectrum):
        """The L² distance of a spectrum from this one."""
        found, true = as_dict(spectrum), as_dict(self)
        return np.linalg.norm([found.get(w, 0) - true.get(w, 0) for w in found.keys() | true])


def as_dict(modes):
    return dict(zip(map(tuple, modes.frequencies.tolist()), modes.coefficients, strict=True))


def noisy(f, noise, seed=0):
    """Adds Gaussian errors of this standard deviation, complex if the values are."""
    rng = np.random.default_rng((seed, 1))

    def with_errors(points):
        values = f(points)
        errors = rng.standard_normal((2, len(values))) * noise
        return values + (errors[0] if np.isrealobj(values) else [1, 1j] @ errors / np.sqrt(2))

    return with_errors if noise else f


def in_float32(case):
    matrix, coefficients = case.frequencies.T.astype("f4"), case.coefficients.astype("c8")
    return lambda t: np.exp(np.complex64(2j * np.pi) * (t.astype("f4") @ matrix)) @ coefficients


def quietly(signal, k=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return dsfft.transform(signal, k, **options)


def random_case(shape, k, seed=0):
    return Case(tuple(shape), *random_modes(shape, k, seed))


def by_lattices(signal, k=None, low_order=False, **options):
    """The result of the lattice search, with no other method to turn to."""
    goal = Goal(k, **options)
    search = LatticeSearch(signal.problem, goal, low_order=low_order)
    return run_job(signal, goal, search, method="auto")


def low_order_case(shape, k, seed=0, order=3):
    """Up to k random modes of magnitude 1, each on 1 to `order` axes."""
    rng, lengths = np.random.default_rng(seed), np.array(shape)
    frequencies, usable = np.zeros((k, len(shape)), int), np.flatnonzero(lengths > 1)
    for w in frequencies:
        axes = rng.permutation(usable)[: rng.integers(1, order + 1)]
        w[axes] = rng.integers(1, lengths[axes])
    return _distinct(shape, (frequencies + lengths // 2) % lengths - lengths // 2, rng)


def zeroed_case(shape=(64, 4, 1024, 31, 6), seed=0):
    """Some 40 modes, made by zeroing random axes of three parents."""
    rng, parents = np.random.default_rng(seed), random_case(shape, 3, seed).frequencies
    copies = parents[rng.integers(3, size=60)]
    return _distinct(shape, copies * (rng.random(copies.shape) < 0.5), rng)


def _distinct(shape, frequencies, rng):
    frequencies = np.unique(frequencies, axis=0)
    return Case(tuple(shape), frequencies, np.exp(2j * np.pi * rng.random(len(frequencies))))


def made_real(case):
    """The real part of a case in an odd band."""
    total = {}
    for w, a in zip(case.frequencies, case.coefficients, strict=True):
        total[tuple(w)] = total.get(tuple(w), 0) + a / 2
        total[tuple(-w)] = total.get(tuple(-w), 0) + np.conj(a) / 2
    return Case(case.shape, np.array(list(total)), np.array(list(total.values())), True)


def hard_cases(seed=0):
    rng = np.random.default_rng(seed)
    wide, base = (20,) * 100, random_case((20,) * 100, 64, seed)
    corners = np.tile(base.frequencies[0], (1024, 1))
    corners[:, rng.choice(100, 10, replace=False)] = list(itertools.product((-3, 4), repeat=10))
    signs = (-1.0 + 0j) ** np.arange(64)
    edges = np.unique(rng.choice([-10, 9], (40, 100)), axis=0)
    return {
        "corners of a cube": Case(wide, corners, np.ones(1024, complex)),
        "coefficients that cancel": base._replace(coefficients=signs),
        "corners that cancel": Case(wide, corners[:64], signs),
        "real": made_real(random_case((21,) * 100, 40, seed)),
        "constant": Case(wide, np.zeros((1, 100), int), np.array([2.5 + 0j]), True),
        "zero": Case(wide, np.zeros((0, 100), int), np.zeros(0, complex)),
        "band edges": Case(wide, edges, base.coefficients[: len(edges)]),
        "bandwidth 2": random_case((2,) * 100, 64, seed),
        "bandwidth 3": random_case((3,) * 100, 64, seed),
        "every frequency of bandwidth 2": random_case((2,), 2, seed),
        "every frequency of bandwidth 3": random_case((3,), 3, seed),
        "bandwidth 2^30": random_case((2**30,), 30, seed),
        "a bandwidth per axis": random_case((1, 2, 3, 1000, 20, 2**20, 7), 50, seed),
        "six decades": base._replace(coefficients=base.coefficients * np.logspace(0, -6, 64)),
        "scaled by 1e-12": base._replace(coefficients=base.coefficients * 1e-12),
        "scaled by 1e12": base._replace(coefficients=base.coefficients * 1e12),
    }


def is_right(case, spectrum):
    """Whether a result is the true spectrum, to the precision that float64 points allow."""
    top = np.abs(case.coefficients).max(initial=0.0)
    return case.error(spectrum) <= top * (1e-11 + 1e-14 * max(case.shape))


def random_problem(seed):
    """A case, the signal made from it, and options that may or may not suit it."""
    rng = np.random.default_rng(seed)
    dim = int(rng.choice([1, 2, 3, 5, 10, 40, 150]))
    lengths = rng.choice([1, 2, 3, 4, 5, 16, 20, 33, 101, 256, 4096], dim if dim < 6 else 2)
    real = rng.random() < 0.3
    shape = tuple((np.resize(lengths, dim) | real).tolist())
    k = int(min(2 ** rng.uniform(0, 7), np.prod(shape, dtype=object)))
    case = random_case(shape, k, seed)
    if rng.random() < 0.4:  # modes that agree on most axes
        shared = np.where(rng.random(dim) < 3 / dim, case.frequencies, case.frequencies[0])
        case = case._replace(frequencies=np.unique(shared, axis=0))
    return _posed(case, real, 0.35, rng, seed)


def structured_problem(seed):
    """As `random_problem`, with modes of low order, perhaps beside others, or of few parents."""
    rng = np.random.default_rng(seed)
    real = rng.random() < 0.3
    if rng.random() < 0.3:
        lengths = rng.choice([4, 6, 7, 16, 31, 64, 100, 1024], rng.integers(3, 7))
        return _posed(zeroed_case(tuple((lengths | real).tolist()), seed), real, 0.8, rng, seed)
    lengths = rng.choice([2, 2, 3, 4, 5, 6, 20, 33], rng.integers(1, 3))
    shape = tuple((np.resize(lengths, rng.choice([16, 30, 100, 300])) | real).tolist())
    case = low_order_case(
        shape, int(2 ** rng.uniform(0, 6.5)), seed, rng.choice([1, 2, 3, 3, 5, 8])
    )
    if rng.random() < 0.2:
        others = random_case(shape, 2, seed).frequencies
        case = _distinct(shape, np.vstack([case.frequencies, others]), rng)
    return _posed(case, real, 0.5, rng, seed)


def _posed(case, real, grids, rng, seed):
    count = len(case.frequencies)
    sizes = [case.coefficients[:count], rng.choice([-1.0 + 0j, 1.0], count)][rng.integers(2)]
    sizes = sizes * 10 ** (rng.uniform(-rng.choice([0, 0, 5]), 0, count) + rng.uniform(-3, 3))
    case = case._replace(coefficients=sizes)
    if real:
        case = made_real(case)
        kept = np.abs(case.coefficients) > 0
        case = Case(case.shape, case.frequencies[kept], case.coefficients[kept], True)
    count = len(case.frequencies)
    options = {
        "k": [None, max(1, count), 3 * count + 1, count // 2 + 1][rng.integers(4)],
        "max_samples": int(10 ** rng.uniform(1, 4)) if rng.random() < 0.2 else None,
        "seed": seed,
    }
    return case, case.grid() if rng.random() < grids else case.function(), options
