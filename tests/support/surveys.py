"""Simulated surveys of pulsating stars, whose periods are known."""

import numpy as np
import pandas as pd

BANDS = np.array(list("riuzg"))
_SCALES = np.array([0.72, 0.57, 1.02, 0.52, 1.0])
_LEVELS = np.array([-0.2, -0.3, 1.1, -0.3, 0.0])
_DEPTHS = np.array([22.0, 21.5, 21.3, 20.0, 22.3])


def nights(rng: np.random.Generator, visits: int) -> np.ndarray:
    """Times near the meridian, in the three months a year when a field is up, mostly late ones."""
    years = rng.choice(10, visits, p=np.array([1, 1, 1, 2, 3, 3, 3, 11, 12, 13]) / 50)
    days = np.rint(365.25 * years + rng.uniform(0, 90, visits))
    return 51000 + np.sort(days * 0.99727 + rng.normal(0, 0.04, visits))


def star(rng: np.random.Generator, amplitude: float = 1.0) -> tuple[pd.DataFrame, float]:
    """Five bands of a sawtooth or a rounded curve, and its period.

    The curve differs a little by band, some amplitudes wander, the errors leave out a floor, and
    a few rows are outliers or placeholders. An `amplitude` of 0 leaves the noise.
    """
    visits = int(np.clip(rng.normal(55, 10), 20, 110))
    times = (nights(rng, visits)[:, None] + np.arange(5) / 1200).ravel()
    band = np.tile(np.arange(5), visits)
    sawtooth = rng.random() < 0.75
    period = rng.uniform(0.45, 0.8) if sawtooth else rng.uniform(0.25, 0.43)
    size = amplitude * (rng.uniform(0.12, 0.45) if sawtooth else rng.uniform(0.12, 0.26))
    decay = rng.uniform(0.35, 0.7) if sawtooth else rng.uniform(0.08, 0.25)
    turns = times / period + rng.random() + 0.008 * np.array([0, -1, 2, -2, 1])[band]
    if rng.random() < 0.3:
        slow = 2 * np.pi * (times / rng.uniform(20, 200) + rng.random())
        size, turns = size * (1 + rng.uniform(0, 0.3) * np.sin(slow)), turns + 0.03 * np.cos(slow)
    orders = np.arange(1, 9)[:, None]
    curve = (decay ** (orders - 1) / orders**0.3 * np.sin(2 * np.pi * orders * turns)).sum(axis=0)
    clean = rng.uniform(15, 20.8) + _LEVELS[band]
    errors = (0.004 + 0.1 * 10 ** (0.4 * (clean - _DEPTHS[band]))) * rng.lognormal(
        0, 0.3, len(band)
    )
    values = clean + size * _SCALES[band] * curve + rng.normal(0, np.hypot(errors, 0.015))
    if amplitude:
        values += (rng.random(len(band)) < 0.005) * rng.normal(0, 1, len(band))
        lost = rng.random(len(band)) < 0.001
        values[lost], errors[lost] = 99.99, 99.99
    rows = {"time": times, "band": BANDS[band], "mag": values, "magerr": errors}
    return pd.DataFrame(rows), period


def survey(count: int, seed: int, amplitude: float = 1.0) -> tuple[pd.DataFrame, pd.Series]:
    """The rows of many stars in time order, and each star's period."""
    rng = np.random.default_rng(seed)
    keys = 1000 + 7 * np.arange(count)
    frames, periods = zip(*(star(rng, amplitude) for _ in keys), strict=True)
    rows = pd.concat(frames, keys=keys, names=["star", None]).reset_index("star")
    return rows.sort_values("time", ignore_index=True), pd.Series(periods, keys)
