import io

import matplotlib.pyplot as plt
import numpy as np
import pytest

from dsfft.sampling.planted import random_modes
from tests.support.spectra import AWKWARD_NAMES, awkward_spectrum, spectrum_of

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning"),
]


def panels(spectrum):
    """The rendered figure's panels, by the first words of their titles."""
    figure = spectrum.plot()
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    plt.close(figure)
    return {panel.get_title().split(" (")[0]: panel for panel in figure.axes}


def test_lines_at_physical_frequencies_above_the_noise_floor():
    report = {"status": "approximate", "standard_error": 0.01}
    axes = {"names": ("time",), "spacing": (0.5,), "units": ("h",)}
    drawn = panels(spectrum_of([10.5, -4], [3, 2j], (100,), report=report, **axes))
    assert drawn["Lines"].lines[0].get_xydata().tolist() == [[0.21, 3], [-0.08, 2]]
    assert "1/h" in drawn["Lines"].get_xlabel()
    modes, floor = drawn["Decay of the coefficients"].lines
    assert list(modes.get_ydata()) == [3, 2]
    assert floor.get_ydata()[0] == 0.01
    assert drawn["Progress by round"].lines[0].get_xydata().tolist() == [[1, 0], [2, 2]]


def test_peaks_put_the_first_axis_upright():
    drawn = panels(spectrum_of([[1, 2], [-3, 0]], [2, 1], (8, 8)))
    assert drawn["Peaks"].collections[0].get_offsets().tolist() == [[0, -3], [2, 1]]


def test_the_axes_that_matter_are_picked_from_a_thousand():
    frequencies = np.zeros((20, 1000), dtype=int)
    frequencies[:, [3, 500, 999]] = random_modes((8, 8, 8), 20)[0]
    spectrum = spectrum_of(frequencies, np.ones(20), (8,) * 1000, "function")
    drawn = panels(spectrum)
    bars = drawn["Variance by axis"]
    names = [label.get_text() for label in bars.get_xticklabels()]
    heights = dict(zip(names, bars.containers[0].datavalues, strict=True))
    assert heights["x500"] == pytest.approx(np.mean(frequencies[:, 500] != 0))
    pairs = drawn["Variance by pair of axes"].images[0].get_array()
    both = np.mean(frequencies[:, [500, 999]].all(axis=1))
    assert pairs[names.index("x500"), names.index("x999")] == pytest.approx(both)


@pytest.mark.parametrize("dim", [1, 2, 10])
def test_an_empty_spectrum_says_so(dim):
    report = {"status": "incomplete", "residual": np.nan, "history": ()}
    drawn = panels(spectrum_of([], [], (8,) * dim, report=report))
    assert all(panel.texts[0].get_text().startswith("no ") for panel in drawn.values())


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_names_are_not_mathtext(dim):
    name = r"$\nosuch{$"
    drawn = panels(awkward_spectrum([name, f"{name}2", AWKWARD_NAMES[1]][:dim]))
    labels = [text for p in drawn.values() for text in (p.xaxis.label, *p.get_xticklabels())]
    assert any(name in text.get_text() for text in labels)


def test_a_cube_has_lines_along_each_axis_with_familiar_periods():
    axes = {"names": ("time", "y", "x"), "spacing": (3600, None, 2), "units": ("s", "", "km")}
    modes = [[0, 0, 0], [10, 0, 1], [10, 1, 0], [2, 0, 0]]
    report = {"history": spectrum_of([], [], (8,)).report.history[:1]}
    drawn = panels(spectrum_of(modes, [280, 9, 3, 1], (240, 8, 8), report=report, **axes))
    assert [text.get_text() for text in drawn["Lines along time"].texts] == ["24 h", "5 d"]
    assert [text.get_text() for text in drawn["Lines along x"].texts] == ["16 km"]
    assert drawn["Lines along time"].get_ylim()[1] < 280
    assert "Progress by round" not in drawn


@pytest.mark.parametrize(("units", "aspect"), [(("m", "m"), 1), (("h", "m"), "auto")])
def test_peaks_have_equal_steps_if_the_axes_share_a_unit(units, aspect):
    drawn = panels(spectrum_of([[1, 20], [-3, 0]], [2, 1], (8, 64), spacing=(1, 1), units=units))
    assert drawn["Peaks"].get_aspect() == aspect
