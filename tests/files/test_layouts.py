"""Headers of several rows, row names, footers and second tables, in text and in sheets."""

import csv
import io
import warnings

import pandas as pd
import pytest
from openpyxl import Workbook

from ckt_dask.files.formats.text import opening
from ckt_dask.files.options import ReadOptions
from ckt_dask.files.reader import read_table

TABLE = pd.DataFrame({"z": [1700.0 + i for i in range(240)], "a": 1.5, "b": [2.5, -1] * 120})
CLEAN = TABLE.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CLEAN.split("\n", 1)
ALIGNED = CLEAN.replace(",", "   ")
NUMBERED = "".join(f'"{i + 1}" {row}\n' for i, row in enumerate(BODY.splitlines()))

# Each form, and the note that it must give.
LAYOUTS = {
    "units": (f"{HEADER}\nyr,degC,%\n{BODY}", "'yr degC %' was read as a part of the header"),
    "one unit": (f"{HEADER}\n,,mm\n\n{BODY}", "'mm' was read as a part"),
    "units and formats": (f"# A\n{HEADER}\nyr,1/s,m\n5s,14n,20d\n{BODY}", "part of the header"),
    "rule": (f"{HEADER}\n====,====,====\n{BODY}", None),
    "names below groups": (f"Time,Air,\n{CLEAN}", None),
    "source": (CLEAN + "\nSource: a survey, 2020\n", "from 'Source: a survey 2020' on"),
    "notes": (CLEAN + 'Made up,,\n"Two\nlines",,\n', "from 'Made up' on"),
    "dated note": (CLEAN + "\nDownloaded,2020-04-13\n", "from 'Downloaded"),
    "statistics": (CLEAN + "Mean,1,2\nSD,3,4\nMax,5,6\n", "from 'Mean 1 2' on"),
    "second table": (f"{CLEAN}\nYearly\n{HEADER}\n1,2,3\n\nEnd\n", "second table starts on .* 243"),
    "narrower table": (f"{CLEAN},,\nsite,height\nA,2\n", "second table starts on .* 243"),
    "joined files": (CLEAN.replace("1800.0", f"{HEADER}\n1800.0"), "header .* is repeated"),
    "pages": (CLEAN.replace("1800.0", f"\n{HEADER}\n1800.0"), "header .* is repeated"),
    "pages with one title": (
        "Rain\n" + CLEAN.replace("1800.0", f"\nRain\n{HEADER}\n1800.0"),
        "header .* is repeated",
    ),
}
TEXT_LAYOUTS = {
    "pages from Windows": (CLEAN.replace("1800.0", f"\n\ufeff{HEADER}\r\n1800.0"), "is repeated"),
    "aligned units": (ALIGNED.replace("b\n", "b\n   degC  mm\n"), "part of the header"),
    "aligned remarks": (ALIGNED.replace("-1.0\n", "-1.0  Not final\n"), "left out as remarks"),
    "row names": ('"z" "a" "b"\n' + NUMBERED.replace(",", " "), None),
    "row names and commas": ('"z","a","b"\n' + NUMBERED.replace(" ", ","), None),
    "bare row names": (
        (f"{HEADER}\n" + NUMBERED.replace('" ', ",").replace('"', "g")).replace(",", "\t"),
        None,
    ),
    "footer after carriage returns": ((CLEAN + "\nThe end\n").replace("\n", "\r"), "footer"),
}


def as_sheet(text, folder):
    book = Workbook()
    for row in csv.reader(io.StringIO(text.replace("====", "----"))):
        book.active.append([float(cell) if "." in cell else cell for cell in row])
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


def assert_reads_as_the_table(read, path, note):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        if note is None:
            frame = read(path, list(TABLE))
        else:
            with pytest.warns(UserWarning, match=note):
                frame = read(path, list(TABLE))
    pd.testing.assert_frame_equal(frame, TABLE)


@pytest.mark.parametrize("layout", LAYOUTS | TEXT_LAYOUTS)
def test_text(layout, read, save):
    text, note = (LAYOUTS | TEXT_LAYOUTS)[layout]
    assert_reads_as_the_table(read, save(text), note)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_sheets(layout, tmp_path):
    text, note = LAYOUTS[layout]
    assert_reads_as_the_table(read_table, as_sheet(text, tmp_path), note)


@pytest.mark.parametrize(
    "between", ["\nb,a,z\n", "\nZ,A,B,note\n", f"\nPage 2\n{HEADER}\n", f"Total,1,2\n\n{HEADER}\n"]
)
def test_a_header_that_may_go_on_with_the_table_is_refused(between, save, tmp_path):
    text = CLEAN + between + "1.5,2.5,3.5" + ",x" * ("note" in between) + "\n"
    for path in (save(text), as_sheet(text, tmp_path)):
        with pytest.raises(ValueError, match=r"header comes again.*read them all.*--header-line"):
            read_table(path, list(TABLE))


def test_pages_are_known_in_any_encoding(save):
    text = "année,b\n1,2\n\nannée,b\n3,4\n".encode("cp1252")
    with pytest.warns(UserWarning, match="is repeated"):
        frame = read_table(save(text), ["année", "b"], options=ReadOptions(encoding="cp1252"))
    assert frame["b"].tolist() == [2, 4]


@pytest.mark.filterwarnings("error")
def test_rows_of_non_answers_are_neither_units_nor_a_footer(save):
    text = "a,b\nRefused,Don't know\n1,2\n3,4\n5,6\n\nRefused,Refused\n"
    assert read_table(save(text), ["a", "b"])["a"].isna().tolist() == [True, *[False] * 3, True]


@pytest.mark.parametrize(
    "layout", ["source", "statistics", "second table", "joined files", "pages"]
)
def test_an_ending_beyond_the_first_bytes(layout, read, save, monkeypatch):
    monkeypatch.setattr(opening, "_HEAD_BYTES", 1000)
    assert_reads_as_the_table(read, save(LAYOUTS[layout][0]), LAYOUTS[layout][1])


def test_a_second_table_in_the_middle_of_a_large_file(save, small_pieces, monkeypatch):
    monkeypatch.setattr(opening, "_HEAD_BYTES", 1000)
    with pytest.raises(ValueError, match="line 243 starts a second table"):
        read_table(save(f"{CLEAN}\nYearly\n{CLEAN}{BODY}"), list(TABLE)).compute()


def test_the_note_says_how_to_read_the_second_table(save):
    path = save(LAYOUTS["second table"][0])
    with pytest.warns(UserWarning, match="--header-line 244"):
        read_table(path, ["a"])
    with pytest.warns(UserWarning, match="footer"):
        assert read_table(path, ["a"], options=ReadOptions(header_line=244))["a"].tolist() == [2]


TWO_TICKERS = "Price,Close,Close,Open,Open\nTicker,A,B,A,B\nDate,,,,\n2020-01-01,1,2,3,4\n"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "names"),
    [
        (TWO_TICKERS, ["Date", "Close A", "open_b"]),
        (
            "Prices\nDate,Close,,Open,\n,A,B,A,B\n2020-01-01,1,2,3,4\n",
            ["Date", "Close A", "Open B"],
        ),
        ("Price,Close,Open\nTicker,A,A\nDate,,\n2020-01-01,1,4\n", ["Date", "Close", "Open A"]),
        (",A,A\nDate,Close,Open\n2020-01-01,1,4\n", ["Date", "A Close", "Open"]),
    ],
)
def test_names_of_several_rows(text, names, save):
    assert read_table(save(text), names).to_numpy().tolist() == [[pd.Timestamp("2020"), 1, 4]]


def test_a_part_that_two_columns_share_names_neither(save):
    with pytest.raises(ValueError, match=r"Did you mean 'Close [AB]' or 'Close [AB]'"):
        read_table(save(TWO_TICKERS), ["Date", "Close"])
    assert list(read_table(save(TWO_TICKERS), None))[:3] == ["Date", "Close A", "Close B"]


def test_a_column_with_no_name_is_listed_under_one_that_works(save):
    path = save(",a\n2020-01-01,1\n")
    with pytest.raises(ValueError, match="Use 'column_1' for the one that has no name"):
        read_table(path, ["Date", "a"])
    for name in ("column_1", "Unnamed: 0"):
        assert read_table(path, [name, "a"])[name][0] == pd.Timestamp("2020")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("g,a\nAl,absent\nBo,1\nCy,2\n", "line 2, column 'a'"),
        ("a,b\nM,M\n1,M\n2,2\n3,3\n", "line 2, column 'a'"),
        ("a,b\n1,5,2\n2,5,3\n", "line 2 has 3 cells"),
        ("g,a,b\nAl,1,2\nBo,1,2\nCy,1", "line 4 has 2 cells"),
        ("a,b\n1,2\n1,2\n\nsoon,2\n", "line 5, column 'a'"),
        ("g a\nRome 1\nOslo 2\nNew York 3\nBern 4\n", "line 4 has 3 cells"),
    ],
)
def test_bad_data_is_not_taken_for_layout(text, message, save):
    with pytest.raises(ValueError, match=message):
        read_table(save(text), text.split("\n")[0].replace(",", " ").split())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "rows", [["NA,NA", "Al,1"], ["Al,1", "Max,2"], ["Al,1", "", "#2,2"], ["Al,1", "Bo,"]]
)
def test_odd_rows_of_data_are_kept(rows, save):
    assert len(read_table(save("\n".join(["g,a", *rows])), None)) == 2


def test_a_label_that_is_only_part_of_a_level_heads_a_footer(save):
    with pytest.warns(UserWarning, match="from 'Total 3' on"):
        assert len(read_table(save("g,a\nTotally,1\nAnn,2\nTotal,3\nn,2\n"), None)) == 2
