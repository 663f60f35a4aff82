"""A series' figure shows its periodogram, its data and its folded curve."""

import numpy as np
import pandas as pd
import pytest

import dsfft
from dsfft.solvers.series import search
from dsfft.views.plot import plot

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("drawn", [1000, 100])
def test_the_three_panels(drawn, monkeypatch, tmp_path):
    """With all rows kept the periodogram is made again, and with fewer it is stored."""
    monkeypatch.setattr(search.solve_rows, "__defaults__", (search.MOST_WAVES, drawn))
    rng = np.random.default_rng(0)
    times, bands = rng.uniform(0, 60, 300), np.tile(["$a^$", "_b"], 150)
    values = (1 + (bands == "_b")) * np.sin(2 * np.pi * times / 1.7) + rng.normal(0, 0.02, 300)
    frame = pd.DataFrame({"$t^$": times, "$y^$": values, "band": bands})
    dsfft.transform(dsfft.Table(frame, "$t^$", "$y^$", band="band")).save(tmp_path / "out")
    figure = plot(dsfft.load(tmp_path / "out")._view, pyplot=False)
    figure.savefig(tmp_path / "out.png", dpi=30)
    power, data, folded = figure.axes
    grid, heights = power.lines[0].get_data()
    assert grid[heights.argmax()] == pytest.approx(1 / 1.7, abs=0.01)
    assert heights.max() == pytest.approx(1, abs=0.15)
    assert [text.get_text().strip() for text in data.get_legend().texts] == ["$a^$", "_b", "fit"]
    *points, curve = (line.get_data() for line in folded.lines)
    for phases, seen in points:
        assert seen == pytest.approx(np.interp(phases, *curve), abs=0.08)
