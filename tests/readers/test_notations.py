"""Test the parsing of amounts and dates, and the reuse of the training data's notation."""

from itertools import product

import pandas as pd
import pytest

from mixmix import InputError, MixmixWarning
from mixmix.readers.tables.kinds import infer, read_as
from mixmix.readers.tables.options import ReadOptions
from mixmix.readers.tables.table import Table
from mixmix.tabular.features import Feature

MOMENTS = pd.Series(pd.date_range("2021-01-03 07:05:09", periods=60, freq="15D 5h 1min"))


@pytest.fixture
def column(tmp_path):
    def column(cells, separator=",", **options):
        table = pd.DataFrame({"value": cells, "note": "x"})
        table.to_csv(tmp_path / "t.csv", sep=separator, index=False)
        return Table(tmp_path / "t.csv", ReadOptions(header=True, **options)).column("value")

    return column


@pytest.mark.parametrize(
    ("layout", "resolution"),
    [
        *((layout, "D") for layout in ("%m/%d/%y", "%d/%m/%y", "%d.%m.%y", "%d-%b-%y", "%d%b%Y")),
        *((layout, "D") for layout in ("%A, %B %d, %Y", "%b %d %Y", "%Y-%b-%d", "%Y年%m月%d日")),
        *((layout, "M") for layout in ("%Y-%m", "%b-%y", "%B %Y", "%m/%Y")),
        ("%m/%d/%Y, %I:%M %p", "min"),
        ("%b %d %Y %I:%M%p", "min"),
        ("%Y-%m-%d %H:%M:%S+00", "s"),
        ("%Y-%m-%d %H:%M:%S.000 +0000", "s"),
        ("%Y%m%dT%H%M%SZ", "s"),
        ("%a, %d %b %Y %H:%M:%S GMT", "s"),
        ("%a %b %d %H:%M:%S %Y", "s"),
        ("%d/%b/%Y:%H:%M:%S +0000", "s"),
        ("%d%b%y:%H:%M:%S", "s"),
        ("%d-%b-%y %I.%M.%S.000000 %p", "s"),
    ],
)
def test_dates_come_back_as_they_were_written(column, layout, resolution):
    dates = infer(column([moment.strftime(layout) for moment in MOMENTS])).values
    assert dates.tolist() == MOMENTS.dt.to_period(resolution).dt.start_time.tolist()


@pytest.mark.parametrize(
    ("cell", "moment"),
    [
        ("3rd of March 2022", "2022-03-03"),
        ("Sept. 21st, 2022", "2022-09-21"),
        ("3. März 2022", "2022-03-03"),
        ("3 de agosto de 2022", "2022-08-03"),
        ("2022-Q3", "2022-07-01"),
        ("2022-03-03 22:30:00-05", "2022-03-04 03:30"),
        ("3/23/22 12:30 am PDT", "2022-03-23 07:30"),
        ("2022-03-03T06:00:00+01:00[Europe/Berlin]", "2022-03-03 05:00"),
        ("Thu Mar 03 2022 06:00:00 GMT+0100 (Central European Time)", "2022-03-03 05:00"),
        ("2022-03-03 06:00:00 -0800 PST", "2022-03-03 14:00"),
        ("2022-03-03 06:00:00 PST-0800", "2022-03-03 14:00"),
        ("2022-03-03 06:00:00 CET +01:00", "2022-03-03 05:00"),
        ("9999-12-31", "9999-12-31"),
    ],
)
def test_month_names_and_time_zones(column, cell, moment):
    first, *gaps = infer(column([cell, "0000-00-00", "None"])).values
    assert first == pd.Timestamp(moment) and pd.isna(gaps).all()


@pytest.mark.parametrize("years", [range(1938, 2007), range(2021, 2056), range(1995, 2026)])
def test_two_digit_years_fall_in_one_contiguous_range(column, years):
    trained = infer(column([f"7/{13 + year % 15}/{year % 100:02}" for year in years]))
    assert trained.values.dt.year.tolist() == list(years)
    alone = read_as("date", column([f"7/4/{years[0] % 100}"]), trained.notation)
    assert alone.values.tolist() == [pd.Timestamp(years[0], 7, 4)]


def test_a_two_digit_year_in_front_is_not_taken_for_the_day(column):
    with pytest.raises(InputError, match="the year or the day first"):
        infer(column(MOMENTS.dt.strftime("%y-%m-%d")))


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["USD 1,200.50", "-USD 3", "7 USD"], [1200.5, -3, 7]),
        (["R$ 1.200,50", "(R$ 3)", "R$ 20,-"], [1200.5, -3, 20]),
        (["₹1,20,000", "Rs. 950"], [120000, 950]),
        (["CHF 1'200.50", "1 200.5 kr", "\\N"], [1200.5, 1200.5, None]),
        (["$1.5M", "$250k", "($2bn)", "$7"], [1.5e6, 250e3, -2e9, 7]),
        (["12.5%", "-3 %", "0.5"], [0.125, -0.03, 0.5]),
        (["3,185E+03", "1,000E-02"], [3185, 0.01]),
        (["12.5%", "30", "45"], [12.5, 30, 45]),
        ([f"{n}.5 kg" for n in range(30)], [n + 0.5 for n in range(30)]),
    ],
)
def test_amounts_are_numbers(column, cells, numbers):
    assert infer(column(cells)).values.tolist() == pytest.approx(
        pd.Series(numbers, dtype=float).tolist(), nan_ok=True
    )


@pytest.mark.parametrize(
    "cells",
    [
        ["36 months", "60 months"],
        ["3.9.18", "3.10.13"],
        ["A1", "B2"],
        ["May", "June"],
        ["16:10", "4:30"],
    ],
)
def test_labels_stay_categories(column, cells):
    assert infer(column(cells)).values.tolist() == cells


@pytest.mark.parametrize(
    ("step", "write"),
    [
        ("23min", lambda time: f"{pd.Timestamp(0) + time:%H:%M}"),
        ("23min", lambda time: f"{pd.Timestamp(0) + time:%I:%M:%S %p}"),
        ("5h 1min", lambda time: f"{time // pd.Timedelta('1h')}:{time.seconds // 60 % 60:02}:00"),
        ("-5h 1.5s", str),
        ("-5h 1.5s", lambda time: str(time.to_pytimedelta())),
    ],
)
def test_times_and_durations_are_days_from_a_file_and_from_a_data_frame(column, step, write):
    times = pd.Series([pd.Timedelta(step) * n for n in range(60)])
    days, written = (times / pd.Timedelta("1D")).tolist(), times.map(write)
    assert infer(column(written)).values.tolist() == pytest.approx(days)
    for trained, later in product((times, written), repeat=2):
        assert Feature.of("wait", trained).encode(later).tolist() == pytest.approx(days)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [(["5%", "7%"], [5, 7]), (["5/28/23", "6/1/23"], None), (["USD 5"], None)],
)
def test_runs_of_the_first_release_read_as_they_did(column, cells, expected):
    assert infer(column(cells, reader_version=1)).values.tolist() == (expected or cells)


@pytest.mark.parametrize(
    ("training", "separators", "cells", "expected"),
    [
        (["2.500,75", "980,5"], ";;", ["1.234"], [1234]),
        (["2.500,75", "980,5"], ";,", ["1.234"], [1234]),
        (["2,5", "0,75"], ",,", ["1,234"], [1.234]),
        (["2,5", "0,75"], ";,", ["1.234"], [1.234]),
        (["2,500.75", "980"], "\t\t", ["1,234"], [1234]),
        (["2.5", "0.75"], ",;", ["1,234"], [1.234]),
        (["2.5", "7500"], ",;", ["1,234", "0,5"], [1.234, 0.5]),
        (["2.5", "7500"], ",;", ["1,234"], "a decimal mark or a thousands separator"),
        (["2,5", "7500"], ";;", ["1.234", "0.5"], "training's decimal mark is ','"),
        (["2,5", "7500"], ";,", ["3.185E+03"], [3185]),
        (["1.5", "2"], ",,", ["12:30"], "is not a number"),
        ([f"9:{n:02}" for n in range(30)], ",,", ["6:00 PM", "1 day, 6:00:00"], [0.75, 1.25]),
        ([f"9:{n:02}" for n in range(30)], ",,", ["noon"], "is not a time"),
        (["0", "1"], ",,", ["TRUE", "false"], [1, 0]),
        ([f"{n} km" for n in range(30)], ",,", ["4 km", "5"], [4, 5]),
        ([f"{n} km" for n in range(30)], ",,", ["4 mi"], "is not a number"),
        (["25/12/2023"], ",;", ["02/03/24"], [pd.Timestamp("2024-03-02")]),
        (["25/12/2023"], ",,", ["12/26/2023"], [pd.Timestamp("2023-12-26")]),
        (["25/12/2023"], ",,", ["02/03/2024", "12/26/2023"], "training had the day first"),
        (["12/25/2023"], ",;", ["02.03.2024"], "the day or the month first"),
        (["2023-12-25"], ",,", ["02/03/2024"], "the day or the month first"),
        (["2023-12-25"], ",,", ["20240302"], [pd.Timestamp("2024-03-02")]),
    ],
)
def test_a_later_cell_is_read_as_in_training_or_refused(
    column, training, separators, cells, expected
):
    trained = infer(column(training, separators[0]))
    kind = "date" if trained.values.dtype.kind == "M" else "number"
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            read_as(kind, column(cells, separators[1]), trained.notation)
    else:
        later = read_as(kind, column(cells, separators[1]), trained.notation)
        assert later.values.tolist() == expected


@pytest.mark.parametrize(
    ("training", "cell", "message"),
    [(["4.5", "31"], "20%", "read without its percent sign"), (["4.5%", "31%"], "20", "1 is 100%")],
)
def test_a_percent_sign_that_differs_from_training_warns(column, training, cell, message):
    trained = infer(column(training)).notation
    with pytest.warns(MixmixWarning, match=message):
        assert read_as("number", column([cell]), trained).values.tolist() == [20]
