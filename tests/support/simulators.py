"""Simulators and games whose answers are known in closed form."""

import numpy as np

ISHIGAMI_INPUTS = {name: (-np.pi, np.pi) for name in "abc"}
_PARTS = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)])
#: First-order and total indices.
ISHIGAMI_INDICES = np.array(
    [[[1, 0, 0], [0, 1, 0], [0, 0, 0]], [[1, 0, 1], [0, 1, 0], [0, 0, 1]]]
) @ (_PARTS / _PARTS.sum())
_G = np.array([0, 1, 4.5, 9, 99, 99])
_G_PARTS = 1 / (3 * (1 + _G) ** 2)
G_INPUTS = [(0, 1)] * len(_G)
G_INDICES = np.array([_G_PARTS, _G_PARTS * np.prod(1 + _G_PARTS) / (1 + _G_PARTS)]) / (
    np.prod(1 + _G_PARTS) - 1
)


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def sobol_g(x):
    return ((np.abs(4 * x - 2) + _G) / (1 + _G)).prod(axis=1)


def unanimity(players, seed, games=30):
    rng = np.random.default_rng(seed)
    teams = [rng.choice(players, rng.integers(1, 5), replace=False) for _ in range(games)]
    prizes = rng.standard_normal(games)
    return lambda keep: prizes @ [keep[:, team].all(axis=1) for team in teams]


def unexplained(spectrum, f, points):
    values = f(points)
    return np.mean(np.abs(spectrum(points) - values) ** 2, axis=0) / values.var(axis=0)
