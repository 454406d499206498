"""Workbooks, Parquet, several files, standard input and workers."""

import copy
import datetime as dt
import io
import os
from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from distributed import Client
from openpyxl import Workbook

from ckt_dask.analysis.dataset import Roles
from ckt_dask.files import limits
from ckt_dask.files.formats.text.delimited import TextReader
from ckt_dask.files.options import ReadOptions
from ckt_dask.files.reader import read_table

COUNTING = "x\n" + "".join(f"{i}\n" for i in range(1000))


@pytest.fixture
def workbook(tmp_path):
    def write(**sheets):
        book = Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


def test_a_sheet_with_a_title_and_mixed_cells(workbook):
    rows = [
        ["Report"],
        [],
        [None, "Day", "X ", "ok"],
        [None, dt.date(2020, 4, 13), 1.234, True],
        [],
        [None, "14 Apr 2020", " 1,200.5", False],
        [None, dt.datetime(2020, 4, 15, 6), "n/a", None],
    ]
    frame = read_table(workbook(notes=[["Read me"]], data=rows), ["day", "x", "ok"])
    days = ["2020-04-13", "2020-04-14", "2020-04-15 06:00"]
    assert frame["day"].tolist() == list(map(pd.Timestamp, days))
    np.testing.assert_array_equal(frame["x"], [1.234, 1200.5, np.nan])
    assert frame["ok"].tolist() == [True, False, pd.NA]


def test_a_stray_word_in_a_sheet_is_named(workbook):
    with pytest.raises(ValueError, match="sheet 'data', row 5, column 'x': 'few' is not a number"):
        read_table(workbook(data=[["x"], [1], [], [2], ["few"]]), ["x"])


def test_two_likely_sheets_need_the_option(workbook):
    path = workbook(old=[["x"], [1]], new=[["x"], [2]])
    with pytest.raises(ValueError, match=r"'old', 'new'.*--sheet old"):
        read_table(path, ["x"])
    assert read_table(path, ["x"], options=ReadOptions(sheet="New"))["x"][0] == 2
    with pytest.raises(ValueError, match=r"no sheet 'other'.*'old', 'new'"):
        read_table(path, ["x"], options=ReadOptions(sheet="other"))


def test_workbooks_over_the_limits_are_refused(tmp_path, monkeypatch):
    book = Workbook()
    book.active["A1"] = book.active["XFD1048576"] = "x"
    book.save(path := tmp_path / "book.xlsx")
    with pytest.raises(ValueError, match=r"1,048,576 rows by 16,384 columns.*stray cell"):
        read_table(path, ["x"])
    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", 1000)
    with pytest.raises(ValueError, match=r"over the limit of 1,000.*CSV or Parquet"):
        read_table(path, ["x"])


def test_a_cut_off_workbook_is_refused(workbook):
    path = workbook(data=[["x"], [1]])
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="damaged workbook"):
        read_table(path, ["x"])


@pytest.mark.parametrize("row_group_size", [7, 250, 1000])
def test_parquet_is_cut_whatever_its_row_groups(row_group_size, tmp_path, small_pieces):
    path = tmp_path / "data.parquet"
    pq.write_table(pa.table({"x": np.arange(1000)}), path, row_group_size=row_group_size)
    frame = read_table(path, ["x"])
    assert frame.map_partitions(len).compute().max() <= 110
    np.testing.assert_array_equal(frame.compute()["x"], np.arange(1000))


def test_parquet_types(tmp_path):
    table = {
        "count": [1, None, None],
        "price": [Decimal("0.1"), None, Decimal("0.3")],
        "when": pa.array([0, None, None], pa.timestamp("ns", "Europe/Paris")),
        "region": pa.array(["NA", None, "EU"]).dictionary_encode(),
        "typed": ["1,5", None, "2"],
    }
    pq.write_table(pa.table(table), path := tmp_path / "data.parquet")
    frame = read_table(path, None)
    assert frame.iloc[0].tolist() == [1, 0.1, pd.Timestamp("1970-01-01"), "NA", 1.5]
    np.testing.assert_array_equal(read_table(path, ["count"])["count"], [1, np.nan])


def test_a_partitioned_data_set_has_its_folders_columns(tmp_path):
    table = pa.table({"city": ["New York", "Seattle"], "x": [1, 2]})
    pq.write_to_dataset(table, tmp_path, partition_cols=["city"])
    assert read_table(tmp_path, ["city", "x"]).to_dict("list") == table.to_pydict()


def test_files_of_any_format_and_column_order_agree(tmp_path, save, workbook):
    text = save("id;day;x\n7;13.04.2020;1,5\n")
    sheet = workbook(data=[["X", "ID", "day"], [1.5, 7, dt.date(2020, 4, 13)]])
    table = pa.table({"day": [dt.date(2020, 4, 13)], "x": [1.5], "id": [7.0]})
    pq.write_table(table, parquet := tmp_path / "data.parquet")
    frame = read_table([text, sheet, parquet], ["id", "day", "x"], labels=["id"])
    assert frame.to_numpy().tolist() == [["7", pd.Timestamp("2020-04-13"), 1.5]] * 3


def test_words_in_one_file_are_strays_among_the_others_numbers(save):
    with pytest.raises(ValueError, match=r"b\.csv, line 2, column 'x': 'few'"):
        read_table([save("x\n1\n", "a.csv"), save("x\nfew\n", "b.csv")], ["x"])


def test_a_folder_and_a_pattern_are_read_in_natural_order(tmp_path, save):
    for number in (10, 2, 1):
        save(f"x\n{number}\n", f"part{number}.csv")
    for name in ("README.txt", ".hidden.csv", "~$open.xlsx", "_SUCCESS"):
        save("not data", name)
    for source in (tmp_path, tmp_path / "part*.csv"):
        assert read_table(source, ["x"])["x"].tolist() == [1, 2, 10]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("feb.jsonl", '{"x": 3, "y": 4}\n{"x": 5, "y": 6}\n'),
        ("feb.json", '{"x": 3, "y": 4}\n{"x": 5, "y": 6}\n'),
        ("feb.txt", "x;y\n3;4\n5;6\n"),
        ("jan.tsv", "x\ty\n3\t4\n5\t6\n"),
    ],
)
def test_a_folder_that_would_lose_a_table_or_may_hold_a_copy_asks(name, content, tmp_path, save):
    save("x,y\n1,2\n", "jan.csv")
    other = save(content, name)
    with pytest.raises(ValueError, match=rf"two formats, jan\.csv and {name}.*\*\.csv.*read both"):
        read_table(tmp_path, ["x"])
    assert read_table([tmp_path / "*.csv", other], ["x"])["x"].tolist() == [1, 3, 5]


def test_a_folders_notes_are_no_tables(tmp_path, save):
    save("x,y\n1,2\n", "jan.csv")
    save("x\ty\n3\t4\n", "feb.tsv")
    save("Rain in 2020 and 2021.\nx is in mm.\nVersion 1.2, of 3 March.\ny is not.\n", "notes.txt")
    save('{\n "rows": 2,\n "columns": 2\n}\n', "about.json")
    assert read_table(tmp_path, ["x"])["x"].tolist() == [3, 1]


def test_sources_that_cannot_be_read(tmp_path, save):
    with pytest.raises(FileNotFoundError, match="holds no CSV"):
        read_table(tmp_path, None)
    path = save("x\n1\n")
    with pytest.raises(FileNotFoundError, match=r"Did you mean .*data\.csv"):
        read_table(tmp_path / "dta.csv", None)
    with pytest.raises(FileNotFoundError, match="No file matches"):
        read_table(tmp_path / "*.tsv", None)
    with pytest.raises(ValueError, match="given twice"):
        read_table([path, tmp_path], None)


def test_standard_input(read, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(COUNTING.encode())))
    np.testing.assert_array_equal(read("-")["x"], np.arange(1000))


def test_a_large_file_is_read_once_and_only_when_computed(save, small_pieces, monkeypatch):
    pieces, read = [], TextReader.read

    def counted(table, piece, *arguments):
        pieces.append(piece)
        return read(table, piece, *arguments)

    monkeypatch.setattr(TextReader, "read", counted)
    frame = read_table(save(COUNTING), ["x"])
    assert not pieces
    frame.compute()
    assert len(pieces) == len(set(pieces)) == frame.npartitions > 2


def test_workers_read_the_file_or_say_that_they_cannot(save, small_pieces):
    path = save(COUNTING)
    # A frame for each step: the scheduler may still hold the last step's tasks under their keys.
    frame, changed, removed = (read_table(path, [name]) for name in ("x", "X", "x "))
    with Client(processes=False, n_workers=1, dashboard_address=None, protocol="inproc://"):
        assert frame["x"].sum().compute() == 499500
        path.write_text("x\n1\n")
        with pytest.raises(OSError, match="changed size"):
            changed.compute()
        os.remove(path)
        with pytest.raises(FileNotFoundError, match=r"worker cannot see .*shared disk"):
            removed.compute()


def test_reading_leaves_the_configuration_of_dask_alone(save, small_pieces, monkeypatch):
    path = save("x,y,label\n" + "1,2,a\n" * 1000)
    small = read_table(save("x,y,label\n1,2,a\n", "small.csv"), None)
    monkeypatch.setattr("dask.dataframe.from_map", forbidding_settings(dd.from_map))
    monkeypatch.setattr("dask.dataframe.from_delayed", forbidding_settings(dd.from_delayed))
    frame = Roles(["x", "y"], "label").read(path).frame
    assert frame.dtypes.equals(small.dtypes)
    assert frame.compute().dtypes.equals(small.dtypes)


def forbidding_settings(build):
    before = copy.deepcopy(dask.config.config)

    def checked(*arguments, **options):
        assert dask.config.config == before
        return build(*arguments, **options)

    return checked
