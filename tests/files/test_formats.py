"""Typed formats, archives and many small files."""

import datetime as dt
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ckt_dask.files.formats.text import blocks
from ckt_dask.files.options import ReadOptions
from ckt_dask.files.reader import read_table

TABLE = pd.DataFrame(
    {
        "x": np.arange(300) / 4,
        "day": pd.date_range("2020", periods=300, unit="us"),
        "grade": pd.Categorical(["low", "top", "mid"] * 100, ["low", "mid", "top"], ordered=True),
    }
)
WRITERS = {
    "parquet": lambda frame, to: frame.to_parquet(to, row_group_size=70),
    "feather": lambda frame, to: frame.to_feather(to, chunksize=70),
    "stata": lambda frame, to: frame.to_stata(to, write_index=False),
    "stata 118": lambda frame, to: frame.to_stata(to, write_index=False, version=118),
}


def written(kind, frame=TABLE):
    WRITERS[kind](frame, stream := io.BytesIO())
    return stream.getvalue()


def zipped(members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


@pytest.mark.parametrize("kind", WRITERS)
def test_types_and_the_order_of_categories_are_kept(kind, read, save):
    pd.testing.assert_frame_equal(read(save(written(kind)), numeric=["grade"]), TABLE)


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped({"a": data, "b": "Notes"})])
def test_a_typed_format_may_be_packed(pack, save):
    pd.testing.assert_frame_equal(read_table(save(pack(written("stata"))), list(TABLE)), TABLE)


def ordered(*labels):
    return pd.DataFrame({"grade": pd.Categorical(labels, labels, ordered=True)})


def test_the_orders_of_several_files_are_merged(save):
    first = save(written("parquet", ordered("3", "2")), "a")
    second = save(written("parquet", ordered("2", "1")), "b")
    assert read_table([first, second], None)["grade"].cat.codes.tolist() == [0, 1, 1, 2]
    with pytest.raises(ValueError, match=r"line 2.*'4' has no place in the order"):
        read_table([first, save("grade\n4\n")], None)


def test_ordered_numbers_are_in_numeric_order_only_in_parquet(save):
    with pytest.warns(UserWarning, match="'grade' was saved as ordered.*numeric order"):
        frame = read_table(save(written("parquet", ordered(3, 1))), ["grade"])
    assert frame["grade"].tolist() == [3, 1]
    frame = read_table(save(written("feather", ordered(3, 1))), ["grade"])
    assert frame["grade"].cat.categories.tolist() == ["3", "1"]


def test_stata_labels_cover_a_column_or_are_ignored(tmp_path):
    frame = pd.DataFrame({"age": [30, 40, 0] * 3, "vote": [1, 2, 99] * 3})
    labels = {"age": {0: "Infant"}, "vote": {1: "No", 2: "Yes", 99: "Refused"}}
    frame.to_stata(path := tmp_path / "poll.dta", value_labels=labels)
    assert read_table(path, list(frame)).iloc[2].tolist() == [0, "Refused"]
    votes = read_table(path, ["vote"], options=ReadOptions(missing="Refused"))["vote"]
    assert votes.cat.codes[:3].tolist() == [0, 1, -1]


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_periods_durations_and_a_multiindex(kind, save):
    frame = pd.DataFrame(
        {
            ("month", ""): pd.PeriodIndex(["2020-04", None], freq="M"),
            ("wait", "A"): pd.to_timedelta([36, 6], "h"),
        }
    )
    found = read_table(save(written(kind, frame)), ["month", "wait A"])
    assert found.to_dict("list") == {
        "month": [pd.Timestamp("2020-04"), pd.NaT],
        "wait A": [1.5, 0.25],
    }


def test_int96_times_do_not_wrap_around(tmp_path):
    times = [dt.datetime(1500, 1, 2), dt.datetime(9999, 12, 31)]
    pq.write_table(pa.table({"t": times}), tmp_path / "t", use_deprecated_int96_timestamps=True)
    assert read_table(tmp_path / "t", None)["t"].tolist() == times


def test_a_folder_with_quoted_keys_and_no_suffixes(tmp_path, save):
    for name in ("home%20town=A%2FB/000000_0", "home%20town=A%2FB/_started"):
        save(written("parquet", TABLE[:1]), name)
    save("Notes", "README")
    assert read_table(tmp_path, ["home town", "x"]).to_numpy().tolist() == [["A/B", 0]]


def test_a_zip_gives_the_one_member_with_the_columns(save):
    members = {
        "about.html": "<html>",
        "names.txt": "x y\nare the columns\n",
        "t/v.txt": "x,y\n1,2\n",
    }
    assert read_table(save(zipped(members)), ["x", "y"]).to_numpy().tolist() == [[1, 2]]
    with pytest.raises(ValueError, match=r"No table in .* has the columns 'q'.*'t/v\.txt'"):
        read_table(save(zipped(members)), ["q"])


def test_several_likely_members_need_the_option(save):
    path = save(zipped({"10.csv": "x\n10\n", "2.csv": "x\n2\n"}))
    with pytest.raises(ValueError, match=r"more than one member.*--member 2\.csv.*'\*\.csv'"):
        read_table(path, ["x"])
    for member, expected in [("2.csv", [2]), ("*.csv", [2, 10])]:
        assert read_table(path, ["x"], options=ReadOptions(member=member))["x"].tolist() == expected
    with pytest.raises(ValueError, match=r"no member 'other'.*'2\.csv'"):
        read_table(path, ["x"], options=ReadOptions(member="other"))


@pytest.fixture
def parts(save, tmp_path):
    def write(*bodies, header="x,y\n"):
        for number, body in enumerate(bodies):
            save(header + body, f"{number}.csv")
        return tmp_path

    return write


def test_many_small_files_are_parsed_together(parts, monkeypatch):
    calls, parse = [], blocks._parse
    monkeypatch.setattr(blocks, "_parse", lambda *a: calls.append(a) or parse(*a))
    frame = read_table(parts(*(f"{i},0.5" for i in range(200))), ["x", "y"])
    assert frame["x"].tolist() == list(range(200))
    assert len(calls) < 10


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (['"1,5"', "1.234"], [1.5, 1.234]),
        (["1.5", '"2,5"'], [1.5, 2.5]),
        (["13/04/2020", "04/14/2020"], pd.to_datetime(["2020-04-13", "2020-04-14"]).tolist()),
        (["01/04/2020", "13/04/2020"], pd.to_datetime(["2020-04-01", "2020-04-13"]).tolist()),
    ],
)
def test_small_files_share_a_spelling_or_keep_their_own(cells, expected, parts):
    folder = parts(*(f"{cell},{i}\n" for i, cell in enumerate(cells)))
    assert read_table(folder, ["x"])["x"].tolist() == expected


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("1,2\nfew,2\n3,4\n", r"1\.csv, line 3, column 'x'"),
        ("1,2\n1\n3,4\n", r"1\.csv, line 3 has 1 cell"),
        ("1 lb,2\n", "different units"),
    ],
)
def test_a_fault_in_one_small_file_is_named(body, message, parts):
    with pytest.raises(ValueError, match=message):
        read_table(parts("1 kg,2\n", body, "1 kg,2\n"), ["x", "y"])


def test_each_small_file_loses_its_own_footer(parts):
    with pytest.warns(UserWarning, match="headed 'Total'"):
        frame = read_table(parts("1,2\nTotal,2\n", "3,4\nTotal,4\n"), ["y"])
    assert frame["y"].tolist() == [2, 4]
