"""Lines from uneven times, against planted ones."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dsfft
from dsfft.core.errors import ArgumentError, IncompleteWarning, SignalError
from dsfft.signals.tables.rows import Rows
from dsfft.solvers.series.operator import LineOperator
from dsfft.solvers.series.periodogram import Grid
from dsfft.solvers.series.series import Series
from dsfft.solvers.series.weights import weigh
from tests.support.operators import dot_test
from tests.support.surveys import nights, survey

pytestmark = pytest.mark.filterwarnings("error")

LINES = [(1.2345, 2.0, 0.3), (0.377, 1.0, -1.0), (2.71, 0.5, 2.0)]


def curve(times, lines=LINES):
    return sum(a * np.cos(2 * np.pi * f * times + phase) for f, a, phase in lines)


def sample(size=400, noise=0.1, seed=0, lines=LINES, span=100):
    rng = np.random.default_rng(seed)
    times = rng.uniform(0, span, size)
    return pd.DataFrame({"t": times, "y": 5 + curve(times, lines) + rng.normal(0, noise, size)})


def fit(frame, k=None, y="y", tol=None, **options):
    return dsfft.transform(dsfft.Table(frame, "t", y, **options), k, tol=tol)


def waves(spectrum):
    return spectrum.to_pandas()[["frequency", "amplitude", "phase"]].to_numpy()


def test_exact_lines_are_exact():
    spectrum, fresh = fit(sample(noise=0)), np.linspace(-5, 105, 50)
    assert spectrum.report.status == "exact"
    assert waves(spectrum) == pytest.approx(np.array(LINES), abs=1e-9)
    assert spectrum(fresh) == pytest.approx(5 + curve(fresh), abs=1e-9)
    modes = np.exp(2j * np.pi * fresh[:, None] * spectrum.frequencies[:, 0])
    assert modes @ spectrum.coefficients == pytest.approx(5 + curve(fresh), abs=1e-9)


@pytest.mark.slow
@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(-150, 150), st.sampled_from([0, 1e-3]))
def test_any_lines_in_any_units(seed, count, exponent, noise):
    rng, unit = np.random.default_rng(seed), 10.0**exponent
    frequencies = rng.choice(np.arange(3, 90), count, replace=False) / 20 + rng.random(count) / 50
    lines = list(zip(frequencies, rng.uniform(0.2, 1, count), rng.random(count), strict=True))
    frame = sample(250, noise, seed, lines)
    found = fit(frame.assign(y=frame.y * unit), frequency_range=(0.1, 5)).to_pandas()
    assert np.sort(found.frequency) == pytest.approx(np.sort(frequencies), abs=1e-4)


@pytest.mark.slow
def test_standard_errors_match_the_scatter():
    scores = []
    for seed in range(40):
        found = fit(sample(200, 0.3, seed)).to_pandas()[:3]
        frequencies, amplitudes, phases = np.transpose(LINES)
        crests = (found.epoch * frequencies + phases / (2 * np.pi) + 0.5) % 1 - 0.5
        scores.append(
            [
                (found.frequency - frequencies) / found.frequency_error,
                (found.amplitude - amplitudes) / found.amplitude_error,
                crests / frequencies / found.epoch_error,
            ]
        )
    assert np.sqrt(np.mean(np.square(scores), axis=(0, 2))) == pytest.approx([1, 1, 1], abs=0.2)


def test_k_and_tol_stop_early():
    frame = sample()
    assert waves(fit(frame, 5)) == pytest.approx(np.array(LINES[:2]), abs=0.05)
    assert len(fit(frame, 6)) == 5
    assert waves(fit(frame, 1))[:, 0] == pytest.approx([1.2345], abs=1e-3)
    assert fit(frame, 3).report.unexplained == pytest.approx(1.25 / 5.25, abs=0.05)
    assert len(fit(frame, tol=0.6)) == 3


def test_max_samples_is_a_cap_and_a_store_resumes(tmp_path):
    table, store = dsfft.Table(sample(), "t", "y"), tmp_path / "out.zarr"
    assert dsfft.transform(table, max_samples=150, store=store).report.samples == 150
    spectrum = dsfft.transform(table, store=store)
    assert spectrum.report.samples == 400
    assert dsfft.load(store).to_pandas().equals(fit(sample()).to_pandas())


@pytest.mark.parametrize("damage", ["outliers", "placeholders", "understated", "uneven"])
def test_bad_rows_and_errors_do_not_wreck_a_fit(damage):
    frame, rng = sample(600).assign(e=0.1), np.random.default_rng(1)
    some = rng.random(600) < 0.1
    if damage == "outliers":
        frame.loc[some, "y"] += rng.uniform(20, 1e4, some.sum())
    elif damage == "placeholders":
        frame.loc[some | (rng.random(600) < 0.2), "y"] = -999
    elif damage == "understated":
        frame["e"] = 0.003 * rng.lognormal(0, 1, 600)
    else:
        noisy = rng.random(600) < 0.7
        frame.loc[noisy, "e"], frame["y"] = 10, frame.y + noisy * rng.normal(0, 10, 600)
    found = fit(frame, error="e").to_pandas()
    assert found.amplitude.to_numpy() == pytest.approx([2, 1, 0.5], abs=0.04)
    assert (abs(found.frequency - np.transpose(LINES)[0]) < 4 * found.frequency_error).all()


def test_each_band_has_its_own_level_and_scale():
    frame = sample(600, 0.02).assign(b=np.tile(["g", "r", "z"], 200))
    frame["y"] = (frame.y - 5) * np.tile([1, 1e3, 0.4], 200) + np.tile([15, -4e4, 0], 200)
    frame.loc[600] = 50.0, 7.0, "lone"
    spectrum = fit(frame, band="b")
    assert waves(spectrum) == pytest.approx(np.array(LINES), abs=0.02)
    bands = spectrum.to_xarray().sel(band=["g", "r", "z"])
    assert bands.scales.values == pytest.approx([1, 1e3, 0.4], rel=0.01)
    assert bands.levels.values == pytest.approx([15, -4e4, 0], rel=1e-3, abs=0.01)


def test_several_columns_share_frequencies_but_not_gaps():
    frame = sample(noise=0.01)
    frame["z"] = (
        1e6 * curve(frame.t, [(0.377, 3, 1.0), (4.1, 1, 0.5)]) + 1e4 * sample(seed=3).t / 50
    )
    frame.loc[:150, "y"], frame.loc[300:, "z"] = np.nan, np.nan
    spectrum = fit(frame, y=["y", "z"])
    found = spectrum.to_pandas().sort_values("frequency")
    assert found.frequency.to_numpy() == pytest.approx([0.377, 1.2345, 2.71, 4.1], abs=1e-3)
    assert found.amplitude_y.to_numpy() == pytest.approx([1, 2, 0.5, 0], abs=0.01)
    assert found.amplitude_z.to_numpy() == pytest.approx([3e6, 0, 0, 1e6], abs=1e4)
    assert spectrum(np.zeros(7)).shape == (7, 2)


@pytest.mark.parametrize("amplitudes", [(0.3, 1, 0, 0.2), (0.2, 0.3, 1), (0, 1, 0.6)])
def test_the_period_is_the_fundamentals(amplitudes):
    lines = [(0.731 * (n + 1), a, n) for n, a in enumerate(amplitudes)]
    frame = sample(lines=[*lines, (0.417, 0.4, 0)]).assign(star=1)
    catalog = dsfft.transform(dsfft.Table(frame, "t", "y", by="star", frequency_range=(0.1, 4)))
    assert catalog.to_pandas().period[1] == pytest.approx(1 / 0.731, rel=1e-4)
    assert set(catalog[1].to_pandas().harmonic) == {0, *(np.flatnonzero(amplitudes) + 1)}


@pytest.mark.slow
def test_narrow_eclipses_are_no_outliers():
    frame = sample(3000, 0.01, lines=[(1, 0, 0)]).assign(star=1)
    frame["y"] -= np.exp(-(((frame.t / 3.3 % 1 - 0.5) / 0.02) ** 2))
    catalog = dsfft.transform(dsfft.Table(frame, "t", "y", by="star"))
    assert catalog.to_pandas().period[1] == pytest.approx(3.3, rel=1e-3)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_close_pair_is_resolved(noise):
    lines = [(1.0, 1, 0), (1.005, 0.7, 1)]
    found = waves(fit(sample(noise=noise, lines=lines), 5))
    assert found[:, 0] == pytest.approx([1, 1.005], abs=5e-4)
    assert found[:, 1] == pytest.approx([1, 0.7], abs=0.1)


def test_aliases_that_fit_alike_are_reported():
    rng = np.random.default_rng(0)
    times = np.arange(200.0) + rng.normal(0, 0.004, 200)
    frame = pd.DataFrame(
        {"t": times, "y": np.sin(2 * np.pi * 1.3 * times) + rng.normal(0, 0.5, 200)}
    )
    with pytest.warns(UserWarning, match="Two aliases fit alike"):
        fit(frame, frequency_range=(0.5, 3))
    with pytest.warns(UserWarning, match="lie on a grid"):
        spectrum = fit(frame.assign(t=np.arange(200.0)), frequency_range=(0.5, 3))
    assert waves(spectrum)[:, 0] == pytest.approx([0.7], abs=1e-3)
    # Left to itself, the search ends at the Nyquist frequency.
    assert waves(spectrum := fit(frame))[:, 0] == pytest.approx([0.3], abs=1e-3)
    assert "0.002513 to 0.4975 cycles per unit of x, from the sampling" in repr(spectrum)


def test_julian_dates_keep_their_precision():
    frame = sample(noise=0.001, span=3, lines=[(80.123, 1, 0)])
    near, far = fit(frame), fit(frame.assign(t=frame.t + 2459000.5))
    assert waves(far)[:, :2] == pytest.approx(waves(near)[:, :2], rel=1e-7)
    assert far(frame.t + 2459000.5) == pytest.approx(near(frame.t), abs=1e-6)


def test_noise_gives_no_line():
    with pytest.warns(IncompleteWarning, match="false-alarm probability of"):
        spectrum = fit(sample(lines=[(1, 0, 0)]))
    assert spectrum.frequencies.tolist() == [[0]]
    assert spectrum([3.0]) == pytest.approx(5, abs=0.02)


@pytest.mark.slow
def test_harmonics_decide_between_daily_aliases():
    rows, periods = survey(100, seed=11)
    table = dsfft.Table(rows, by="star", frequency_range=(0.5, 5))
    found = dsfft.transform(table).to_pandas()
    assert (abs(found.period / periods - 1) < 1e-4).sum() >= 96


@pytest.mark.slow
@pytest.mark.parametrize("shared", [0, 2])
def test_false_alarms_are_calibrated(shared):
    """Also if each night's rows share an error that the table does not state."""
    rng, count = np.random.default_rng(2), 150
    times = np.array([nights(rng, 60) for _ in range(count)])[..., None] + np.arange(3) / 1000
    errors = rng.lognormal(0, 0.5, times.shape)
    values = rng.normal(0, errors) + rng.normal(0, shared, (count, 60, 1))
    cells = {"t": times, "y": values, "e": errors, "star": np.indices(times.shape)[0]}
    frame = pd.DataFrame({name: cell.ravel() for name, cell in cells.items()})
    table = dsfft.Table(frame, "t", "y", error="e", by="star", frequency_range=(0.5, 3))
    found = dsfft.transform(table).to_pandas()
    assert 4 <= (found.false_alarm < 0.1).sum() <= 25
    assert not found.waves.any()


@pytest.mark.slow
def test_a_long_series():
    rng = np.random.default_rng(0)
    lines = list(zip(rng.uniform(1, 90, 12), np.geomspace(1, 0.05, 12), np.zeros(12), strict=True))
    frame = sample(60_000, 0.5, lines=lines).assign(b=np.arange(60_000) < 100)
    spectrum = fit(frame, band="b", frequency_range=(0.5, 100))
    found = spectrum.to_pandas()
    assert found.frequency.to_numpy() == pytest.approx(np.transpose(lines)[0], abs=1e-3)
    assert found.amplitude_error.to_numpy() == pytest.approx(0.5 * (2 / 60_000) ** 0.5, rel=0.25)


@pytest.mark.slow
def test_the_tide_at_honolulu(measured, tmp_path):
    heights = np.load(measured("tide_honolulu_2010.npy"))
    dates = pd.date_range("2010-01-01", periods=len(heights), freq="h")
    pd.DataFrame({"date": dates, "mm": heights}).sample(frac=0.7, random_state=5).to_csv(
        tmp_path / "tide.csv", index=False
    )
    found = dsfft.transform(dsfft.Table(tmp_path / "tide.csv"), 21).to_pandas()
    for hours in (12.4206, 23.9345, 25.8193, 12.0):
        assert abs(24 * found.period - hours).min() < 0.01


@pytest.mark.slow
def test_a_transit_in_a_mission_light_curve(measured):
    spectrum = dsfft.transform(measured("tess_tic25155310_lc.fits"), 20)
    found = spectrum.to_pandas().query("harmonic > 0")
    assert (found.period * found.harmonic).to_numpy() == pytest.approx(3.2888, rel=2e-3)


def test_limits_are_refused_at_once():
    frame = sample()
    with pytest.raises(ArgumentError, match=r"The range \(0, 168000\) would fit"):
        fit(frame, frequency_range=(0, 1e9))
    with pytest.raises(ArgumentError, match="too little for so slow a wave"):
        fit(frame, frequency_range=(0, 1e-4))
    with pytest.raises(SignalError, match="fewer than 8 different times"):
        fit(frame[:7])
    with pytest.raises(SignalError, match="give it as by"):
        fit(frame.assign(b=np.arange(400)), band="b")
    with pytest.raises(SignalError, match="constant"):
        fit(frame.assign(y=1))


def test_the_operator_and_its_periodogram():
    rng = np.random.default_rng(0)
    series = Series(Rows(np.sort(rng.random(50)), rng.normal(size=(50, 2))), (1, 300))
    operator = LineOperator(series, weigh(series, 0.0, 2, 1e-9))
    coefficients = rng.normal(size=(3, 2)) + 1j * rng.normal(size=(3, 2))
    dot_test(operator, rng.uniform(1, 300, (3, 1)), coefficients, rng.normal(size=(100, 1)))
    grid = Grid(times := series.cells.times, 1, 300)
    direct = np.exp(-2j * np.pi * np.outer(grid.frequencies(np.arange(grid.size)), times))
    assert grid.sums(series.values) == pytest.approx(direct @ series.values, abs=0.5)
