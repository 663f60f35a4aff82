"""Text tables as people save them, and as disks and downloads damage them."""

import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dsfft import DsfftError
from dsfft.signals.tables.dates import is_clock, is_dates, to_days
from dsfft.signals.tables.text import find_column, numbers, read_text

TIMES = pd.date_range("2021-04-10", periods=12, freq="510min")
DAYS = (TIMES - pd.Timestamp("1970")) / pd.Timedelta(days=1)
LEVELS = [1.5, -2.25, 1234.5, np.nan, 0.125, 3.0, 7.75, -0.5, 2.0, 1.25, 6.5, 4.0]


def table(separator=",", date="%Y-%m-%d %H:%M", number="{}".format, gap="", quote=""):
    rows = [("time", "level")] + [
        (time.strftime(date), gap if np.isnan(level) else number(level))
        for time, level in zip(TIMES, LEVELS, strict=True)
    ]
    return "".join(separator.join(quote + cell + quote for cell in row) + "\n" for row in rows)


def comma(value):
    return str(value).replace(".", ",")


def read(data, x="time", y="level"):
    frame = read_text(data if isinstance(data, bytes) else data.encode(), "a.csv")
    x, y = (frame[find_column(frame.columns, name, "a.csv")] for name in (x, y))
    return to_days(x, None, "a.csv")[0], numbers(y, "a.csv")


CLEAN = table()
HEADER, ROWS = CLEAN.split("\n", 1)
SAVED = {
    "clean": CLEAN,
    **{f"separator {each!r}": table(each) for each in (";", "\t", "|", ", ", " ; ")},
    "blanks": table("   ", "%Y-%m-%dT%H:%M", gap="NA"),
    "decimal commas": table(";", number=comma),
    "blanks and decimal commas": table(" ", "%Y%m%d%H%M", comma, "-"),
    "units in a comment": f"#{HEADER}\n#UTC,m/s\n{ROWS}",
    "quoted decimal commas": table(number=comma, quote='"'),
    "thousands": table(number="{:,}".format, quote='"'),
    "points for thousands": table(";", number=lambda v: comma(f"{v:_}").replace("_", ".")),
    "spaces for thousands": table(";", number=lambda v: comma(f"{v:_}").replace("_", "\xa0")),
    "minus signs": table(number=lambda v: str(v).replace("-", "−")),
    "Fortran": table(number=lambda v: f"{v:.6E}".replace("E", "D")),
    **{f"gap {each}": table(gap=each) for each in ("-", "NA", "n/a", "#N/A", " ", "NULL")},
    **{each: CLEAN.encode(each) for each in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32")},
    "Windows": ("Höhe über Null\n" + CLEAN).replace("\n", "\r\n").encode("cp1252") + b"\x1a",
    "old Mac": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "Excel's hint": "sep=;\n" + table(";"),
    "titles": "Tide gauge, north pier\nStation,1612340\n2021-05-01,\n\n" + CLEAN,
    "comments": '# a "gauge\n#\n' + CLEAN.replace("\n2021-04-12", "\n# 1,2,3\n2021-04-12"),
    "header in a comment": "# tides\n# " + CLEAN,
    "units": f"{HEADER}\nUTC,m\n{ROWS}",
    "units left out": f"{HEADER}\n,-\n{ROWS}",
    "a logger's three rows": f"{HEADER},n\nTS,m,\n,,\n" + ROWS.replace("\n", ",1\n"),
    "a line break in a note": f"{HEADER},note\n" + ROWS.replace("\n", ',"calm\n# 2, 3"\n'),
    "control codes": f"{HEADER},note\n" + ROWS.replace("\n", ",a\0\0\n").replace("a", "\x1b[1m", 1),
    "full-width digits": CLEAN.replace("7.75", "７．７５"),
    "a total": f"star,{HEADER}\n" + "".join(f"a,{row}\n" for row in ROWS.splitlines()) + "Total,,9",
    "empty rows": "\n,\n" + CLEAN.replace("\n", "\n\n,\n"),
    "padding": CLEAN.replace("\n", ",,\n"),
    "empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "footer": CLEAN + "\nTotal,1258.875\nSource: the harbour, 2021, all rights reserved\n",
    "header again": CLEAN.replace("\n2021-04-12 03", f"\n{HEADER}\n2021-04-12 03"),
    "letter case": f" Time ,LEVEL\n{ROWS}",
    "row names": '"time","level"\n' + "".join(f'"r",{row}\n' for row in ROWS.splitlines()),
    **{
        date: table(";", date)
        for date in (
            *("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%y %H:%M", "%Y/%m/%d %H:%M"),
            *("%d-%b-%y %H:%M", "%B %d, %Y %I:%M%p", "%a, %d %b %Y %H:%M:%S GMT"),
            *("%Y%m%d%H%M", "%Y%m%dT%H%M%SZ", "%Y-%m-%dT%H:%M:%S.000+00:00"),
        )
    },
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it(form):
    days, levels = read(SAVED[form])
    np.testing.assert_allclose(days, DAYS, rtol=0, atol=1e-10)
    np.testing.assert_array_equal(levels, LEVELS)


def test_no_header():
    np.testing.assert_array_equal(read("A title\n" + ROWS, "1", "2")[1], LEVELS)


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize("clock", ["%H:%M", "%H%M"])
def test_a_date_and_a_time_of_day(separator, clock):
    text = table(separator, f"%d.%m.%Y{separator}{clock}", gap="NA")
    frame = read_text(f"date{separator}{text}".encode(), "a.csv")
    assert is_dates(frame["date"]) and not is_dates(frame["level"])
    assert is_clock(frame["time"]) == (":" in clock)
    np.testing.assert_allclose(to_days(frame["date"], frame["time"], "")[0], DAYS, 0, 1e-10)


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M%z", "%d %b %Y %H:%M %Z", None])
def test_time_zones_across_a_change_of_clocks(form):
    utc = pd.date_range("2021-10-30T22:00Z", periods=6, freq="h")
    local = pd.Series(utc.tz_convert("Europe/Berlin"))
    days, dated = to_days(local.dt.strftime(form) if form else local, None, "")
    assert dated
    np.testing.assert_allclose(days, [time.timestamp() / 86400 for time in utc], 0, 1e-10)


def test_two_digit_years_across_a_century():
    dates = pd.date_range("1950-01-31", periods=70, freq="12ME")
    days, _ = to_days(pd.Series(dates.strftime("%d/%m/%y")), None, "")
    np.testing.assert_array_equal(days, (dates - pd.Timestamp("1970")).days)


@pytest.mark.parametrize("mark", ".,")
def test_julian_dates_keep_every_digit(mark):
    dates = 2458325 + np.random.default_rng(0).random(200)
    text = "time;level\n" + "".join(f"{date!r};1\n" for date in dates.tolist())
    np.testing.assert_array_equal(read(text.replace(".", mark))[0], dates)


def test_names_stay_text():
    frame = read_text(b"ID,t\n007,1\nNA,2\n#12,3\n\n4295806720123456789,4\n", "", keep=["id"])
    assert frame["ID"].tolist() == ["007", "NA", "#12", "4295806720123456789"]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("time,level\n03/04/2021,1\n04/04/2021,2\n", "line 2.*ambiguous.*2021-04-03 or 2021-03-04"),
        ("time,level\n13/04/2021,1\n04/14/2021,2\n", "line 3.*another order"),
        (CLEAN.replace("04-11", "04-31"), "line 5.*'2021-04-31 01:30'.*no date"),
        (CLEAN.replace("08:30", "25:30"), "line 3.*does not exist"),
        (CLEAN.replace("08:30", "08:30+02:00"), "line 2.*no time zone"),
        (CLEAN.replace("08:30", "08:30 IST"), "line 3.*zone is not known"),
        ("time,level\n23:00,1\n01:00,2\n", "line 3.*midnight"),
        (CLEAN.replace("1.5", "1.5 m"), "line 2.*'level'.*'1.5 m'.*not a number"),
        (CLEAN.replace("7.75", '"7,75"'), "line 8.*decimal mark"),
        ('time,level\n1,"1,234"\n2,999\n', "line 2.*thousands"),
        (table(number=comma), "line 1.*2 cells.*decimal commas"),
        (CLEAN.replace("7.75", "7,75"), "Line 8.*3 cells"),
        (CLEAN.replace("7.75", "7,7,5"), "Line 8.*4 cells"),
        ("time level e\n1 2 3\n2 3\n3 4 5\n4 5 6\n", "Line 3.*2 cells"),
        (CLEAN.replace("7.75", '"7.75'), "quote in line 8"),
        (CLEAN.replace("level", "height"), "no column 'level'.*'time', 'height'"),
        ("time,Level,LEVEL\n1,2,3\n", "several columns"),
        (CLEAN.replace("7.75", "7.\0\x005"), "line 8.*not a number"),
        (CLEAN.replace("2021-04-13 21", "x021-04-13 21"), "line 13.*not a date"),
        ("level\n1,5\n2,25\n", "decimal commas"),
        ("", "empty"),
        (HEADER, "empty"),
        ('{"time": [1, 2]}\n', "JSON"),
        (b"PK\x03\x04\x14\0", "workbook"),
        (gzip.compress(CLEAN.encode())[:-9], "truncated"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_the_message_names_the_cause(data, message):
    with pytest.raises(DsfftError, match=message):
        read(data)


EDITS = st.lists(
    st.tuples(
        st.floats(0, 1),
        st.integers(0, 30),
        st.binary(max_size=3) | st.text('\n\r\t ,;"#-.:/0159eTa', max_size=6).map(str.encode),
    ),
    min_size=1,
    max_size=4,
)


@pytest.mark.slow
@settings(max_examples=200)
@given(st.sampled_from(sorted(SAVED)), EDITS)
def test_damaged_text_is_read_or_refused(form, edits):
    data = SAVED[form] if isinstance(SAVED[form], bytes) else SAVED[form].encode()
    for share, cut, new in edits:
        at = int(share * len(data))
        data = data[:at] + new + data[at + cut :]
    try:
        frame = read_text(data, "a.csv")
        for name in frame:
            assert len(to_days(frame[name], None, "a.csv")[0]) == len(frame)
    except DsfftError as error:
        assert "a.csv" in str(error)
