"""The files of surveys and statistical offices: formats, non-answers, flags and long tables."""

import datetime as dt
import gzip
import io
import re
import struct
import sys
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

from ckt_dask import estimate_matrix
from ckt_dask.cli import main
from ckt_dask.errors import InputError
from ckt_dask.files.formats.statistical import label_set_names
from ckt_dask.files.frames import select_columns
from ckt_dask.files.lazy import without_string_conversion
from ckt_dask.files.reader import read_table
from ckt_dask.rows.codes import suspected_codes
from ckt_dask.rows.columns import as_frame

quiet = pytest.mark.filterwarnings("error::UserWarning")
SCALE = {1: "Poor", 2: "Fair", 3: "Good"}


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def write(codes, labels):
        frame, path = pd.DataFrame({"q": codes}), tmp_path / f"poll.{request.param}"
        writer = pyreadstat.write_dta if request.param == "dta" else pyreadstat.write_sav
        writer(frame, path, variable_value_labels={"q": labels})
        return path

    return write


@quiet
def test_repeated_and_blank_labels_stay_apart(labelled):
    path = labelled([1, 2, 3, 4, 5, 6], {1: "Low", 2: " ", 3: " ", 4: "High", 5: "High ", 6: "2"})
    assert read_table(path, ["q"])["q"].cat.codes.tolist() == [0, 1, 2, 3, 4, 5]


def test_pandas_still_names_the_set_of_labels_of_each_stata_column(tmp_path):
    frame, path = pd.DataFrame({"a": [1], "q": [1]}), tmp_path / "poll.dta"
    pyreadstat.write_dta(frame, path, variable_value_labels={"q": SCALE})
    with pd.read_stata(path, iterator=True) as reader:
        (name,) = reader.value_labels()
        assert name != "q"
        assert label_set_names(reader) == ["", name], "pandas has renamed StataReader._lbllist"


def test_dask_still_names_its_conversion_of_text():
    frame = pd.DataFrame({"x": pd.Series([dt.date(2020, 1, 1)], dtype=object)})
    kept = without_string_conversion(dd.from_map(lambda _: frame, [0], meta=frame[:0]))
    assert kept.compute()["x"][0] == frame["x"][0], "Dask has renamed ArrowStringConversion"


@quiet
def test_declared_missing_values_are_missing(tmp_path):
    frame = pd.DataFrame({"id": range(5), "q": [1.0, 2, -1, 8, 9], "s": [*"abXab"]})
    gaps = {"q": [{"lo": 8, "hi": 9}, -1], "s": ["X"]}
    labels = {"q": SCALE | {8: "Refused"}}
    pyreadstat.write_sav(frame, tmp_path / "a", missing_ranges=gaps, variable_value_labels=labels)
    found = read_table(tmp_path / "a", None)
    assert found["q"].cat.codes.tolist() == [0, 1, -1, -1, -1]
    assert found["s"].isna().tolist() == [False, False, True, False, False]
    frame["q"] = [1, 2, "a", "z", "a"]
    pyreadstat.write_dta(frame, tmp_path / "b", missing_user_values={"q": ["a", "z"]})
    assert read_table(tmp_path / "b", None)["q"].isna().sum() == 3


@pytest.mark.parametrize(
    ("scale", "codes"),
    [
        (range(1, 6), [7, 8, 9]),
        (range(1, 6), [8]),
        (range(1, 8), [9]),
        (range(1, 6), [8, 9, 99]),
        (range(11), [66, 77, 88, 99]),
        (range(11), [-9, -8, -1]),
        (range(1, 6), [-1]),
        (range(18, 91), [97, 98, 99]),
        (range(-3, 4), [-9, -8]),
        (range(0, 9000, 137), [-8, -1]),
        *((scale, []) for scale in (range(11), [-2, -1, 1, 2], [3, 4, 5, 6, 8], [1, 3, 5, 7, 9])),
    ],
)
def test_bare_codes_beside_a_scale(scale, codes):
    values = np.array([*np.resize(scale, 400), *codes * 10], float)
    assert suspected_codes(values) == list(map(str, codes))


def test_the_tail_of_a_count_is_no_code():
    random = np.random.default_rng(0)
    samples = (random.geometric(0.5, n) - 1.0 for n in [50, 200, 1000] * 100)
    assert sum(bool(suspected_codes(sample)) for sample in samples) <= 1


TABLE = pd.DataFrame(
    {
        "x": [0.0, -1.5, np.nan, 2.25],
        "day": [dt.date(1959, 4, 13), None, dt.date(2020, 1, 2), dt.date(2020, 1, 3)],
        "moment": pd.to_datetime(["2020-04-13 14:30:05"] * 4),
        "site": ["Zürich", "", "", ""],
    }
)
WRITERS = {
    "sav": lambda to: pyreadstat.write_sav(TABLE, to),
    "zsav": lambda to: pyreadstat.write_sav(TABLE, to, compress=True),
    "xpt 5": lambda to: pyreadstat.write_xport(TABLE, to, file_format_version=5),
    "xpt 8": lambda to: pyreadstat.write_xport(TABLE, to),
    "jsonl": lambda to: TABLE.to_json(to, orient="records", lines=True, date_format="iso"),
}


@quiet
@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_gives_the_table_packed_or_not(kind, tmp_path, save):
    WRITERS[kind](path := tmp_path / "table")
    types = {"day": "datetime64[us]", "moment": "datetime64[us]", "site": "str"}
    expected = TABLE.astype(types).assign(site=lambda own: own["site"].where(own["site"] != ""))
    for source in (path, save(gzip.compress(path.read_bytes()))):
        pd.testing.assert_frame_equal(read_table(source, None), expected, check_dtype=False)
    with pytest.raises(InputError, match=r"data\.csv"):
        read_table(save(path.read_bytes()[:-45]), None)


def test_blank_text_at_the_end_of_a_transport_file_is_no_padding(tmp_path):
    frame = pd.DataFrame({"x": np.arange(5.0), "s": ["12345678", "", "", "", ""]})
    pyreadstat.write_xport(frame, path := tmp_path / "a.xpt", file_format_version=5)
    assert read_table(path, ["x"])["x"].tolist() == [0, 1, 2, 3, 4]
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])
    with pytest.raises(InputError, match="more than one table"):
        read_table(path, ["x"])


def sas7bdat(values):
    """A little-endian 32-bit file of one page, with the one column x."""
    header, page = bytearray(1024), bytearray(1024)
    header[12:32] = bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
    header[37], header[70] = 1, 20
    struct.pack_into("<3i", header, 196, 1024, 1024, 1)
    sizes = bytearray(b"\xf7" * 4).ljust(400, b"\0")
    struct.pack_into("<2i8xi20xi", sizes, 20, 8, len(values), 1, len(values))
    parts = [
        sizes,
        b"\xf6" * 4 + struct.pack("<i4x", 1),
        struct.pack("<ih30x4s", -3, 36, b"x"),
        struct.pack("<i8x3h10x", -1, 0, 32, 1),
        struct.pack("<i8x2i2xb9x", -4, 0, 8, 1),
        struct.pack("<i48x", -1026),
    ]
    struct.pack_into("<3h", page, 16, 512, len(parts) + len(values), len(parts))
    start = len(page)
    for i, part in enumerate(parts):
        start -= len(part)
        page[start : start + len(part)] = part
        struct.pack_into("<2i", page, 24 + 12 * i, start, len(part))
    struct.pack_into(f"<{len(values)}d", page, 24 + 12 * len(parts), *values)
    return bytes(header + page)


def test_a_sas_data_set_needs_the_extra_only_where_pandas_fails(save, monkeypatch):
    written_by_readstat = Path(__file__).parent / "data" / "readstat.sas7bdat.gz"
    assert read_table(written_by_readstat, None).to_dict("list") == {"a": [0, 1.5], "b": [*"üx"]}
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    assert read_table(save(sas7bdat([0, 1.5, -2])), ["x"])["x"].tolist() == [0, 1.5, -2]
    with pytest.raises(ImportError, match="pyreadstat"):
        read_table(written_by_readstat, None)


def test_a_missing_reader_is_named(save, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ImportError, match=r"pyreadstat.*ckt-dask\[spss\]"):
        read_table(save(b"$FL2@(#) SPSS DATA FILE"), None)


def test_json_lines_keep_long_ids_and_name_a_bad_line(save):
    text = '{"id": 9007199254740993, "x": 1}\n\n{"x": "NA", "o": [1]}\n{"id": 1, "x": 2.5}\n'
    frame = read_table(save(text.encode("utf-8-sig")), ["id", "x"], labels=["id"])
    assert frame["id"][0] == "9007199254740993"
    np.testing.assert_array_equal(frame["x"], [1, np.nan, 2.5])
    with pytest.raises(InputError, match=r"line 5 is not one whole UTF-8 JSON object.*lines=True"):
        read_table(save(text + "[1]\n"), ["x"])


@pytest.mark.parametrize("values", [[3, 1, 2], [2**90, -(2**80), 5], [2**90 + 2, 2**90, 2**90 + 1]])
def test_128_bit_integers_keep_their_order(values, save):
    frame = pl.DataFrame({"x": pl.Series(values, dtype=pl.Int128)})
    frame.write_parquet(parquet := io.BytesIO())
    frame.write_ipc(feather := io.BytesIO())
    assert select_columns(frame.lazy(), ["x"])["x"].rank().tolist() == [3, 1, 2]
    assert as_frame(frame)["x"].nunique() == 3
    for stream in (parquet, feather):
        assert read_table(save(stream.getvalue()), ["x"], labels=["x"])["x"].nunique() == 3
        assert read_table(save(stream.getvalue()), ["x"])["x"].tolist() == list(map(float, values))


@pytest.mark.parametrize(
    "cells",
    [
        ["1.5 ", "2 bu", ": c", "3"],
        ["1,5 p", "2 p", ": @C", "3 e"],
        ["1.5 p", "2 p", ":", "3"],
        ["1.5 (e)", "2[P]", ":z", "3r"],
    ],
)
def test_flags_are_ignored_with_a_warning(cells, column):
    with pytest.warns(UserWarning, match="'x', the letters after some numbers .* flags"):
        np.testing.assert_array_equal(column(cells, role="numeric"), [1.5, 2, np.nan, 3])


@quiet
@pytest.mark.parametrize("cells", [["0", "2 s", "3 s"], ["0 p", "2 p", "3 p"], ["0", "2 K", "3 K"]])
def test_a_unit_is_no_flag(cells, column):
    assert column(cells).tolist() == [0, 2, 3]


@pytest.mark.parametrize("n_bare", [1, 150])
@pytest.mark.parametrize(("letter", "worth"), [("d", 24), ("K", 1000), ("m", 10**6), ("ppb", 10)])
def test_a_letter_among_bare_numbers_has_a_way_out_for_each_reading(letter, worth, n_bare, column):
    cells = ["7.5"] * n_bare + [f"1.25 {letter}"] * 100
    with pytest.raises(InputError, match=f"--recode {letter}={worth} .*--recode {letter}=1 "):
        column(cells)
    for factor in (worth, 1):
        assert column(cells, recode={letter: factor}).tolist()[n_bare - 1 :][:2] == [
            7.5,
            1.25 * factor,
        ]


def test_a_letter_in_only_one_of_several_files_is_refused(save):
    paths = [save("x,y\n950,1\n", "a.csv"), save("x,y\n1.2 K,1\n", "b.csv")]
    with pytest.raises(InputError, match=r"only some of the files.*--recode K=1000"):
        read_table(paths, ["x"])


@pytest.mark.parametrize(
    "text",
    [
        "g,x,y\nAT,1.5 d,1\nBE,2,2\nCZ,3 p,3\n",
        "g,x,y\nAT,1.5 d,1\nBE,2,:\nCZ,3,3\n",
        "g,x,y\nAT,1.5 d,1 bu\nBE,2,2\nCZ,3,3\n",
        "geo\\TIME_PERIOD,x,y\nAT,1.5 d,1\nBE,2,2\nCZ,3,3\n",
    ],
)
def test_d_is_a_flag_in_a_file_that_shows_others(text, save):
    with pytest.warns(UserWarning, match="flags"):
        assert read_table(save(text), ["x"])["x"].tolist() == [1.5, 2, 3]


@pytest.mark.parametrize(
    "cells", [["1 s", "2 s", "3 d"], ["1 kg", "2 kg", "3 p"], ["1", "2", "3 bn"], ["1", "2", "3 m"]]
)
def test_mixed_units_are_still_refused(cells, column):
    with pytest.raises(InputError, match=r"line 4.*is not a number"):
        column(cells, role="numeric")


LONG = pd.DataFrame(
    {
        "date": ["2020-01-01", "2020-01-02"] * 2,
        "sector": [*"ppqq"],
        "ticker": [*"AABB"],
        "return": [0.5, 1.5, 2.5, 3.5],
        "volume": range(4),
    }
)
PIVOT = "pivot(index='date', columns='ticker', values='return')"


@pytest.mark.parametrize(
    "data", [LONG, LONG.set_index("ticker"), dd.from_pandas(LONG, 2), pl.from_pandas(LONG)]
)
def test_a_long_frame_gets_its_pivot(data):
    with pytest.raises(InputError, match="'ticker' holds 'A'.*" + re.escape(PIVOT)):
        estimate_matrix(data, ["A", "B"], "vix")


def test_a_long_file_gets_its_pivot_and_a_typo_does_not(save, capsys):
    path = str(save(LONG.to_csv(index=False)))
    assert main(["matrix", path, "--variables", "A", "B", "--given", "date"]) == 2
    assert PIVOT in " ".join(capsys.readouterr().err.split())
    with pytest.raises(InputError, match="Did you mean 'return'"):
        estimate_matrix(path, ["retrun", "volumes"], "date")
