"""Cells become the values that they spell, or a message."""

import doctest

import numpy as np
import pandas as pd
import pytest

from ckt_dask.files.options import ReadOptions
from ckt_dask.files.reader import read_table


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "1,234", "12,34,567"], [1234.5, 1234, 1234567]),
        (["1.234,5", "1.234", "1\u202f234,5"], [1234.5, 1234, 1234.5]),
        (["1'234.5", "1 234", ".5", "5.", "+1E3"], [1234.5, 1234, 0.5, 5, 1000]),
        (["1,234", "0,123"], [1.234, 0.123]),
        (["1.234", "5.678"], [1.234, 5.678]),
        (["12.3%", "-5 %", "0"], [0.123, -0.05, 0]),
        (["$1,200.50", "-$3", "($4)", "$(5)"], [1200.5, -3, -4, -5]),
        (["\u22121.5", "(2)", "3-", "\uff14"], [-1.5, -2, -3, 4]),
        (["1.5 kg", "2 kg"], [1.5, 2]),
        (["inf", "-Infinity", "(1)"], [np.inf, -np.inf, -1]),
        (["1", "", "NA", " n/a ", "Null", "-", "?", "#DIV/0!", "***", "####"], [1] + [np.nan] * 9),
    ],
)
def test_numbers(cells, expected, column):
    np.testing.assert_array_equal(column(cells), expected)


@pytest.mark.parametrize("stray", ["about 3", "<5", "3 kg", "3%", "1,5", "10²", "--3", "(3", "0x1"])
def test_a_stray_among_numbers_is_named(stray, column):
    with pytest.raises(ValueError, match=r"line 4, column 'x'.*not a number.*--recode") as error:
        column(["1.5", "2.5", stray])
    assert repr(stray) in str(error.value)
    assert "--missing" not in str(error.value)


def test_a_frequent_stray_does_not_make_categories(column):
    cells = ["trace"] * 8 + ["1", "2", "3"]
    with pytest.raises(ValueError, match=r"'trace' is not a number.*--categorical 'x'"):
        column(cells)
    assert column(cells, missing=["Trace"]).sum() == 6
    assert column(cells, role="categorical").tolist() == cells


def test_numbers_after_many_words_do_not_make_categories(column):
    with pytest.raises(ValueError, match="--missing"):
        column(["pending"] * 250 + list(range(200)))


def test_a_column_that_begins_empty_gets_its_kind_from_later_rows(column):
    assert column([""] * 250 + ["2020-01-02"]).iloc[-1] == pd.Timestamp("2020-01-02")


def test_a_code_for_missing_matches_any_spelling(column):
    assert column(["-999.0", "-999", "1"], missing="-999").isna().tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("cell", "delimiter", "as_point", "as_comma"),
    [("1,234", ",", 1234, 1.234), ("1.234", ";", 1.234, 1234)],
)
@pytest.mark.parametrize("before", [1, 250])
def test_an_ambiguous_number_needs_the_option(cell, delimiter, as_point, as_comma, before, column):
    cells = ["5"] * before + [cell]
    with pytest.raises(ValueError, match=f"line {before + 2}.*{cell}.*--decimal.*decimal=','"):
        column(cells, delimiter)
    assert column(cells, delimiter, decimal=".").iloc[-1] == as_point
    assert column(cells, delimiter, decimal=",").iloc[-1] == as_comma


def test_another_column_settles_the_decimal_mark(save):
    assert read_table(save("x;y\n1.234;0,5\n"), ["x"])["x"][0] == 1234


def test_a_later_row_settles_the_decimal_mark(column):
    assert column(["1,234"] * 250 + ["1,5"])[0] == 1.234


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("2020-04-13T14:30:00+02:00", "2020-04-13 12:30"),
        ("2020/4/13 14:30:01.5", "2020-04-13 14:30:01.5"),
        ("13.04.2020 14:30 -0100", "2020-04-13 15:30"),
        ("4/13/20 2:30 PM", "2020-04-13 14:30"),
        ("13-Apr-20", "2020-04-13"),
        ("Monday, April 13th, 2020", "2020-04-13"),
        ("2020年4月13日", "2020-04-13"),
        ("2020-04", "2020-04-01"),
    ],
)
def test_dates(cell, expected, column):
    dates = column([cell, "NA"])
    assert dates[0] == pd.Timestamp(expected)
    assert pd.isna(dates[1])


def test_an_ambiguous_date_needs_the_option(column):
    cells = ["01/01/2020", "03/04/2020"]
    with pytest.raises(ValueError, match=r"line 3.*03/04/2020.*--date-order dmy.*date_order='mdy'"):
        column(cells)
    assert column(cells, date_order="dmy")[1] == pd.Timestamp("2020-04-03")
    assert column(cells, date_order="mdy")[1] == pd.Timestamp("2020-03-04")


def test_a_later_row_settles_the_date_order(column):
    assert column(["03/04/2020"] * 250 + ["13/04/2020"])[0] == pd.Timestamp("2020-04-03")


def test_dates_in_two_orders_are_refused(column):
    with pytest.raises(ValueError, match="'04/13/2020' is not a date with the day first"):
        column(["13/04/2020", "14/04/2020", "04/13/2020"])


def test_serial_dates_stay_numbers_and_are_reported(save):
    path = save("start date,price\n43934,43934\n43935.5,43935\n")
    with pytest.warns(UserWarning, match=r"'start date'.*43934.*serial dates") as caught:
        assert read_table(path, None)["start date"].tolist() == [43934, 43935.5]
    assert len(caught) == 1


def test_booleans(column):
    assert column(["TRUE", "false", ""]).tolist() == [True, False, pd.NA]
    assert column(["yes", "No"], role="numeric").tolist() == [1, 0]
    assert column(["yes", "No"]).tolist() == ["yes", "No"]


def test_labels_have_one_spelling(column):
    labels = column([" é ", "e\u0301", "7.0", "007", "None", "NA"], role="labels")
    assert labels[:5].tolist() == ["é", "é", "7", "007", "None"]
    assert pd.isna(labels[5])


def test_long_ids_keep_every_digit(column):
    ids = [str(2**60), str(2**60 + 1)]
    assert column(ids, role="labels").tolist() == ids


def test_words_are_refused_where_numbers_are_needed(column):
    with pytest.raises(ValueError, match="line 2, column 'x': 'low' is not a number"):
        column(["low", "high"], role="numeric")


def test_other_columns_are_copied_unchecked(save):
    frame = read_table(save("id,Z,n\n007,1.5,1\n008,2,few\n"), ["z"], keep_others=True)
    assert frame.to_dict("list") == {"id": ["007", "008"], "z": [1.5, 2], "n": ["1", "few"]}


def test_the_example_of_the_options_runs():
    (example,) = doctest.DocTestFinder().find(ReadOptions, globs={})[:1]
    assert doctest.DocTestRunner().run(example) == (0, 3)


@pytest.mark.parametrize(
    ("cells", "expected", "note"),
    [
        (["1.2K", "3.57M", "950", "-2B"], [1200, 3_570_000, 950, -2e9], "thousand, million"),
        (["$1,5 K", "$2,25 M"], [1500, 2_250_000], "thousand, million"),
        (["1.5", "2.5*", "3#", "4"], [1.5, 2.5, 3, 4], "a mark such as"),
        (["1", "<0.75", "2", "< 0.75", "0"], [1, 0.375, 2, 0.375, 0], "detection limit.*0.375"),
        (["0,5", "<0,75", "2", "≤1", "3"], [0.5, 0.25, 2, 0.25, 3], "detection limit"),
        (["9", ">9", "2"], [9, np.nextafter(9, 10), 2], "over a limit"),
    ],
)
def test_notation_is_read_with_a_note(cells, expected, note, column):
    with pytest.warns(UserWarning, match=note):
        np.testing.assert_array_equal(column(cells, ";"), expected)


def test_a_limit_far_down_the_file(column):
    with pytest.warns(UserWarning, match="detection limit"):
        assert column([1, 2] * 150 + ["<0.5"]).iloc[-1] == 0.25


@pytest.mark.parametrize(
    "cells", [["5K", "10K"], ["3*", "4*"], ["<18", "18-64", ">64"], ["1. Yes", "2. No"]]
)
def test_labels_that_resemble_notation_stay_labels(cells, column):
    assert column(cells).tolist() == cells


@pytest.mark.parametrize(("word", "number"), [("T", 0.0001), ("ND", 0), ("<LOD", 0)])
def test_a_word_that_is_data_gets_a_value(word, number, column):
    cells = ["0", word, "0.001", "2"]
    with pytest.raises(ValueError, match=f"--recode '?{word}={number}") as error:
        column(cells)
    assert "--missing" not in str(error.value)
    assert column(cells, recode={word.lower(): number}).tolist() == [0, number, 0.001, 2]


def test_recoding_makes_numbers_only_of_a_column_that_it_covers(column):
    assert column(["low", "high"], recode=["low=1", "high=2"]).tolist() == [1, 2]
    assert column(["T", "C"], recode="T=0.001").tolist() == ["T", "C"]


def test_none_in_a_count_from_1_is_refused(column):
    cells = ["1", "None", "2", "1", "2", "1"]
    with pytest.raises(ValueError, match=r"line 3.*--recode None=0.*--missing None"):
        column(cells)
    assert column(cells, recode="None=0").tolist() == [1, 0, 2, 1, 2, 1]
    assert column(cells, missing="None").isna().sum() == 1
    assert column([*cells, "0"]).isna().sum() == 1


def test_none_is_a_step_of_a_recoded_scale(column):
    with pytest.raises(ValueError, match="--recode None=0"):
        column(["Some", "None", "Lots"], role="numeric", recode={"Some": 2, "Lots": 3})


def test_a_code_may_be_missing_in_one_column_only(save):
    frame = read_table(save("age,day\n99,99\n"), None, options=ReadOptions(missing="Age=99"))
    assert frame.isna().iloc[0].tolist() == [True, False]
