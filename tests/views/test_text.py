from html.parser import HTMLParser

import numpy as np
import pytest

from dsfft.core.problem import Problem
from dsfft.sampling.planted import random_modes
from dsfft.views.axes import axis_names
from dsfft.views.text import byte_size, large
from tests.support.spectra import AWKWARD_NAMES, awkward_spectrum, spectrum_of


def test_status_and_cost_come_first_and_only_nonzero_axes_are_shown():
    frequencies = np.zeros((2, 1000), dtype=int)
    frequencies[0, [17, 999]] = 3, -2
    lines = repr(spectrum_of(frequencies, [2j, 1], (20,) * 1000, "function")).splitlines()
    assert "exact" in lines[1]
    assert "1,234 samples" in lines[2]
    assert lines[-2].split() == ["0", "2", "1.571", "x17=3", "x999=-2"]
    assert lines[-1].split() == ["1", "1", "0.000", "constant"]


def test_many_long_modes_fit_on_a_screen():
    lines = repr(spectrum_of(*random_modes((20,) * 1000, 300), (20,) * 1000, "grid")).splitlines()
    assert len(lines) < 24
    assert max(map(len, lines)) <= 100
    assert "290 more modes" in lines[-1]


def test_physical_frequencies_and_periods():
    axes = {"names": ("time", "depth"), "spacing": (0.5, None), "units": ("h", "")}
    lines = repr(spectrum_of([[-4, 1]], [1], (100, 8), **axes)).splitlines()
    assert lines[-2].split()[3:] == ["time=-4", "-0.08", "1/h", "12.5", "h"]
    assert lines[-1].split() == ["depth=1"]


def test_fractional_frequencies():
    assert repr(spectrum_of([[705.2871, 1e-9]], [1], (8760, 4))).endswith(" x0=705.2871")


def test_the_share_read_and_the_gaps():
    report = {"chunks_read": 8, "chunks_total": 3200, "missing": 7}
    report |= {"bytes_read": 5 * 10**9, "bytes_total": 2 * 10**12}
    text = repr(spectrum_of([], [], (8,), report=report))
    assert "8 of 3,200 chunks, 5 GB of 2 TB (0.25%)" in text
    assert "7 entries left out" in text


def test_control_characters_are_spelled_out():
    text = repr(awkward_spectrum())
    assert all(line.isprintable() for line in text.split("\n"))
    assert r"\x1b[2Jclear\nline\x9b=-1" in text


def test_html_holds_names_as_text():
    tags, texts = set(), []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, _: tags.add(tag)
    parser.handle_data = texts.append
    parser.feed(awkward_spectrum()._repr_html_())
    assert tags == {"div", "strong", "table", "thead", "tbody", "tr", "th", "td", "small"}
    assert f"{AWKWARD_NAMES[2]}=-1" in texts
    assert texts.index("status") < texts.index("magnitude")


def test_names_are_distinct():
    names = axis_names(Problem("array", (2,) * 5, names=("a", "a", "a_0", "", "x3")))
    assert len(set(names)) == 5


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (large(20**10_000), "2.0e13010"),
        (large(10**15 - 1), "1.0e15"),
        (byte_size(999_999), "1 MB"),
        (byte_size(2**39), "550 GB"),
    ],
)
def test_numbers(text, expected):
    assert text == expected
