"""Frames of other libraries, and odd columns, give the curve of a plain pandas frame."""

from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from ckt_dask import estimate
from ckt_dask.cli import main
from tests.analysis.samples import X, simulated

PLAIN = simulated(n=300).round(3).assign(x2=lambda rows: (rows["x2"].rank() // 101).astype(int))
GRADES = ["low", "mid", "high"]
GRADED = PLAIN.assign(x2=pd.Categorical.from_codes(PLAIN["x2"], GRADES, ordered=True))
DECIMALS = GRADED.assign(z=[Decimal(str(z)) for z in PLAIN["z"]])
ARROW_DECIMALS = DECIMALS.astype({"z": pd.ArrowDtype(pa.decimal128(9, 3))})
LEVELS = PLAIN.set_axis(pd.MultiIndex.from_tuples([("z", ""), ("x", "A"), ("x", "B")]), axis=1)


@pytest.fixture(scope="module")
def assert_is_the_curve():
    expected = estimate(PLAIN, X, "z", ties="b").table([0.3, 0.7])["tau"]

    def check(data, between=X, given="z"):
        table = estimate(data, between, given, ties="b").table([0.3, 0.7])
        np.testing.assert_allclose(table["tau"], expected, atol=1e-6)
        return table

    return check


FRAMES = {
    "Decimal objects": lambda: DECIMALS,
    "Arrow decimals": lambda: ARROW_DECIMALS,
    "Dask decimals": lambda: dd.from_pandas(ARROW_DECIMALS, npartitions=2),
    "Arrow table": lambda: pa.table(DECIMALS),
    "record batch": lambda: pa.record_batch(GRADED),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_decimals_and_ordered_categories(kind, assert_is_the_curve):
    assert_is_the_curve(FRAMES[kind]())


def test_ordered_categories_from_parquet(assert_is_the_curve, tmp_path):
    DECIMALS.to_parquet(tmp_path / "rows.parquet")
    assert_is_the_curve(tmp_path / "rows.parquet")


def test_polars(assert_is_the_curve):
    pl = pytest.importorskip("polars")
    frame = pl.from_pandas(PLAIN).with_columns(
        x2=pl.Series(list(GRADED["x2"]), dtype=pl.Enum(GRADES))
    )
    assert_is_the_curve(frame)
    assert_is_the_curve(frame.lazy())
    with pytest.raises(ValueError, match=r"no column 'Z'\. Did you mean 'z'"):
        estimate(frame, X, "Z")


def test_decimals_that_became_text_are_refused():
    frame = PLAIN.assign(z=PLAIN["z"].round(1).astype(str))
    with pytest.raises(ValueError, match=r"numbers as text.*astype\(float\).*categorical"):
        estimate(frame, X, "z")
    assert "z has 11 levels" in estimate(frame, X, "z", categorical="z").summary()


@pytest.mark.parametrize(
    ("data", "between", "given"),
    [
        (LEVELS, [("x", "A"), ("x", "B")], ("z", "")),
        (LEVELS.set_index(("z", "")).rename_axis("z"), ["x A", "B"], "z"),
        (dd.from_pandas(LEVELS, npartitions=2), ["x A", "x B"], "z"),
    ],
)
def test_columns_with_a_multiindex(data, between, given, assert_is_the_curve):
    assert assert_is_the_curve(data, between, given).columns[0] == "z"


def test_a_duration_is_in_days_from_a_frame_and_from_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = PLAIN.assign(z=pd.to_timedelta(PLAIN["z"], "D"))
    frame.to_parquet("rows.parquet")
    (result := estimate(frame, X, "z")).save("model.ckt")
    assert main(["predict", "model.ckt", "rows.parquet", "--out", "out.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("out.csv")["tau"], result.model.predict(frame[["z"]]))
