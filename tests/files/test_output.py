"""Outputs are checked early, written whole, and safe to open in a spreadsheet."""

import io
import os
from decimal import Decimal
from pathlib import Path
from xml.etree import ElementTree

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from openpyxl import load_workbook

from ckt_dask import estimate
from ckt_dask.files.reader import read_table
from ckt_dask.files.writing.output import atomic_write, check_outputs, check_table_path, write_table

TABLE = pd.DataFrame(
    {
        "=level": ["=1+1", "@a", "-b", "é, ü"],
        "day": np.array(["2020-01-01", "NaT", "2020-01-03", "2020-01-04T06"], "datetime64[us]"),
        "tau": [-0.5, 0.123456789, np.nan, 1e-200],
        "extrapolated": [True, False, False, True],
    }
)
SUFFIXES = ["csv", "tsv", "csv.gz", "tsv.bz2", "csv.xz", "csv.zst", "parquet", "xlsx"]


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("lazy", [False, True])
def test_a_table_reads_back(suffix, lazy, tmp_path):
    path = tmp_path / f"out.{suffix}"
    write_table(dd.from_pandas(TABLE, npartitions=3) if lazy else TABLE, path)
    pd.testing.assert_frame_equal(
        read_table(path, None), TABLE, check_dtype=False, check_exact=True
    )
    assert os.listdir(tmp_path) == [path.name]


def test_formulas_stay_text_and_negative_numbers_stay_numbers(capsys, tmp_path):
    table = pd.DataFrame({"=a": pd.Categorical(["=1+1", "-2"]), "b": [-0.5, 1]})
    write_table(table, "-")
    assert capsys.readouterr().out == "'=a,b\n'=1+1,-0.5\n-2,1.0\n"
    write_table(table, tmp_path / "out.xlsx")
    sheet = load_workbook(tmp_path / "out.xlsx").active
    cells = [(sheet[name].value, sheet[name].data_type) for name in ("A1", "A2", "B2")]
    assert cells == [("=a", "s"), ("=1+1", "s"), (-0.5, "n")]


def test_a_failure_leaves_the_old_file(tmp_path, save):
    def fail_late(part):
        if 3 in part.index:
            raise RuntimeError("late")
        return part

    path = save("old")
    frame = dd.from_pandas(TABLE, npartitions=4).map_partitions(fail_late, meta=TABLE)
    with pytest.raises(RuntimeError, match="late"):
        write_table(frame, path)
    assert path.read_text() == "old"
    assert os.listdir(tmp_path) == [path.name]


def test_replacing_keeps_the_link_the_mode_and_the_suffix(tmp_path, save):
    target = save("old", "plot.png")
    target.chmod(0o640)
    (link := tmp_path / "link.png").symlink_to(target)
    with atomic_write(link) as temporary:
        assert temporary.suffix == ".png"
        temporary.write_text("new")
        assert target.read_text() == "old"
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o640)


def test_an_input_is_never_an_output(tmp_path, save):
    path = save("x\n1\n")
    (soft := tmp_path / "soft.out").symlink_to(path)
    (hard := tmp_path / "hard.out").hardlink_to(path)
    for output in (path, soft, hard):
        for inputs in (path, [tmp_path], [tmp_path / "*.csv"]):
            with pytest.raises(ValueError, match=r"overwrite the input.*another name"):
                check_outputs([output], inputs)


def test_a_file_on_standard_input_is_never_an_output(save, monkeypatch):
    with open(path := save("x\n1\n")) as stream:
        monkeypatch.setattr("sys.stdin", stream)
        with pytest.raises(ValueError, match="overwrite the input on standard input"):
            check_outputs([path], ["-"])


def test_bad_output_paths(tmp_path):
    check_outputs([tmp_path / "a.csv", None, "-"], [tmp_path / "absent.csv"])
    assert not os.listdir(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"no folder.*Create it"):
        check_outputs([tmp_path / "absent" / "a.csv"])
    with pytest.raises(IsADirectoryError, match="names a folder"):
        check_outputs([tmp_path])
    with pytest.raises(ValueError, match="Two outputs"):
        check_outputs([tmp_path / "a.csv", f"{tmp_path}/./a.csv"])
    with pytest.raises(ValueError, match=r"End it in \.csv"):
        check_table_path("table.json")


class SlowDisk(io.RawIOBase):
    """Takes ten bytes at a time, until it is full."""

    def __init__(self, room):
        self.room, self.data = room, b""

    def writable(self):
        return True

    def write(self, data):
        if len(self.data) >= self.room:
            raise OSError(28, "No space left on device")
        self.data += bytes(data[:10])
        return min(len(data), 10)


def test_a_short_write_is_completed_or_fails(monkeypatch):
    table = pd.DataFrame({"x": range(100)})
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(disk := SlowDisk(1000)))
    write_table(table, "-")
    assert disk.data.decode() == table.to_csv(index=False, lineterminator="\n")
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(SlowDisk(50)))
    with pytest.raises(OSError, match="No space"):
        write_table(table, "-")


def test_a_sheet_gets_text_for_what_it_would_round(tmp_path):
    table = pd.DataFrame(
        {
            "id": [10**15 + 1, 10**15 - 1],
            "amount": [Decimal("1234567890.1234567"), Decimal("0.10")],
            "day": pd.to_datetime(["1850-01-02", "1950-01-02"]),
        }
    )
    write_table(table, path := tmp_path / "out.xlsx")
    _, long, short = load_workbook(path).active.values
    assert long == ("1000000000000001", "1234567890.1234567", "1850-01-02 00:00:00")
    assert short == (10**15 - 1, 0.1, pd.Timestamp("1950-01-02"))


def test_line_ends_in_labels_are_quoted(tmp_path):
    write_table(pd.DataFrame({"a\rb": ["c\rd", 'e"\r\n', "f"], "x": 1}), path := tmp_path / "o.csv")
    assert path.read_bytes() == b'"a\rb",x\n"c\rd",1\n"e""\r\n",1\nf,1\n'


def test_control_characters_leave_an_svg_well_formed(tmp_path):
    rows = pd.DataFrame(np.random.default_rng(0).random((80, 3)), columns=["a\1", "b", "z\2"])
    rows["g\3"] = ["one\x1b", "two\0"] * 40
    for given in (["z\2", "g\3"], ["g\3"]):
        estimate(rows, ["a\1", "b"], given).plot(path := tmp_path / "plot.svg")
        assert ElementTree.parse(path).getroot().tag.endswith("svg")


def test_a_folder_that_denies_writing_is_tried_once(tmp_path, monkeypatch):
    tried = []

    def deny(path, *arguments, **options):
        tried.append(Path(path).parent)
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(os, "open", deny)
    with pytest.raises(PermissionError, match=r"takes no new file \(Access is denied\)"):
        check_outputs([tmp_path / "out.csv"])
    assert tried == [tmp_path]
