"""Masked models and games

Samples to an exact fit, validation included, as medians over seeds. Trees see their masked
features at the means. SPEX is shapiq's, told the true order, at the least budget that reaches
R² = 0.9999 on our median game.
"""

import statistics
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from benchmarks._trials import Row, WrongAnswer, count_row
from shapiq import SPEX
from sklearn import datasets, ensemble

import dsfft

Game = Callable[[np.ndarray], np.ndarray]
SEEDS = range(100, 105)


def boosting(seed: int) -> tuple[Game, int, int]:
    """A game, its players and its order."""
    x, y = datasets.load_breast_cancer(return_X_y=True)
    model = ensemble.GradientBoostingClassifier(random_state=seed).fit(x, y)
    return lambda keep: model.decision_function(np.where(keep, x[seed], x.mean(axis=0))), 30, 3


def forest(seed: int) -> tuple[Game, int, int]:
    x, y = datasets.load_digits(return_X_y=True)
    model = ensemble.RandomForestClassifier(50, max_depth=6, random_state=seed).fit(x, y)

    def chance(keep: np.ndarray) -> np.ndarray:
        return model.predict_proba(np.where(keep, x[seed], x.mean(axis=0)))[:, y[seed]]

    return chance, 64, 6


def unanimity(players: int, seed: int) -> tuple[Game, int, int]:
    rng = np.random.default_rng(seed)
    teams = [rng.choice(players, rng.integers(1, 5), replace=False) for _ in range(30)]
    prizes = rng.standard_normal(30)
    return lambda keep: prizes @ [keep[:, team].all(axis=1) for team in teams], players, 4


def explained(fit: Game, game: Game, players: int) -> float:
    keep = np.random.default_rng(0).integers(2, size=(2000, players))
    values = game(keep)
    return 1 - np.mean((fit(keep) - values) ** 2) / values.var()


def ours(game: Game, players: int, seed: int, budget: int | None = None) -> tuple[int, float]:
    signal = dsfft.GridFunction(game, [2] * players)
    spectrum = dsfft.transform(signal, seed=seed, max_samples=budget)
    share = explained(spectrum, game, players)
    if budget is None and (spectrum.report.status != "exact" or share < 1 - 1e-12):
        raise WrongAnswer(f"{spectrum.report.status}, with R² = {share}")
    return spectrum.report.samples, share


def spex(game: Game, players: int, order: int, budget: int) -> int:
    """The samples that it needs, searched by factors of two, as its budgets come, from this one."""

    def used(budget: int) -> int | None:
        peer = SPEX(
            n=players, max_order=order, random_state=0, decoder_type="hard", degree_parameter=order
        )
        try:
            found = peer.approximate(budget, game)
        except ValueError:  # the budget is under its least
            return None
        # At the game's full order, these indices are the coefficients of products of players.
        terms = [(list(team), value) for team, value in found.dict_values.items() if value]

        def fit(keep: np.ndarray) -> np.ndarray:
            return sum(value * keep[:, team].all(axis=1) for team, value in terms)

        return found.estimation_budget if explained(fit, game, players) >= 0.9999 else None

    if least := used(budget):
        while fewer := used(least // 2):
            least = fewer
        return least
    for doublings in range(1, 6):
        if least := used(budget << doublings):
            return least
    raise WrongAnswer("SPEX did not reach R² = 0.9999")


def rows() -> Iterator[Row]:
    warnings.simplefilter("ignore")
    for case, make in {
        "Gradient boosting, breast cancer, 30 features": boosting,
        "Random forest, digits, 64 features": forest,
        "30 unanimity games, 100 players": partial(unanimity, 100),
        "30 unanimity games, 500 players": partial(unanimity, 500),
    }.items():
        games = [make(seed) for seed in SEEDS]
        counts = [ours(*game[:2], seed)[0] for game, seed in zip(games, SEEDS, strict=True)]
        middle = counts.index(count := statistics.median_low(counts))
        yield count_row(case, count, spex(*games[middle], 8 * count), "SPEX")
    shares = [ours(*game[:2], seed, 1000)[1] for game, seed in zip(games, SEEDS, strict=True)]
    yield "The last, from 1,000 samples", f"R² = {statistics.median(shares):.4f}", "", ""
