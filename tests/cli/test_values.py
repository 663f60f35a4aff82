from math import pi

import pytest

from dsfft.cli import values


@pytest.mark.parametrize(
    ("read", "text", "expected"),
    [
        (values.whole, "1e6", 10**6),
        (values.whole, "9_007_199_254_740_993", 2**53 + 1),
        (values.size, "1.5GiB", 3 * 2**29),
        (values.size, "2e6", 2 * 10**6),
        (values.period, "2pi", 2 * pi),
        (values.period, "2 * PI", 2 * pi),
        (values.period, "π/2", pi / 2),
        (values.per_axis(values.period), "pi, 1.5", [pi, 1.5]),
        (values.per_axis(values.whole), "(20,)", [20]),
    ],
)
def test_values(read, text, expected):
    assert read(text) == expected


@pytest.mark.parametrize(
    ("read", "text"),
    [
        *((values.whole, text) for text in ("1.5", "nan", "inf", "", "1e999999999")),
        *((values.size, text) for text in ("", "MB", "3 parsecs", "1e999")),
        *((values.period, text) for text in ("tau", "pi/0", "pi2")),
    ],
)
def test_bad_values_name_their_option(read, text):
    with pytest.raises(ValueError, match="--flag takes a thing"):
        values.option("--flag", text, read, "a thing")


def test_storage_options():
    pairs = ["anon=True", "secret=1234", "token=a=b", "a.timeout=5", "a.b=x", 'c={"d": [1]}']
    assert values.storage_options(pairs) == {
        "anon": True,
        "secret": "1234",
        "token": "a=b",
        "a": {"timeout": 5, "b": "x"},
        "c": {"d": [1]},
    }


def test_a_name_may_hold_a_comma():
    assert values.names('time, "flux, raw" ,b') == ["time", "flux, raw", "b"]


def test_a_selection_has_values_and_open_ranges():
    parts = ["level=500", "time=2019-03-01T06:00..", "-1=..2.5"]
    wanted = {"level": "500", "time": slice("2019-03-01T06:00", None), -1: slice(None, "2.5")}
    assert values.selection(parts) == wanted
