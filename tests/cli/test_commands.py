import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ckt_dask import load
from ckt_dask.cli import simulate
from ckt_dask.estimators.methods import METHODS
from ckt_dask.files import limits
from tests.analysis.samples import simulated

COMPARE = "compare rows.csv --between x1 x2 --given z"


@pytest.mark.parametrize("partition_bytes", [limits.PARTITION_BYTES, 20_000])
def test_predict_adds_to_each_row(ckt, monkeypatch, partition_bytes):
    ckt("fit weather.csv --between temp_max wind --given date location --save m.ckt")
    monkeypatch.setattr(limits, "PARTITION_BYTES", partition_bytes)
    status, out, err = ckt("predict m.ckt weather.csv --level 0.8")
    rows, table = pd.read_csv("weather.csv"), pd.read_csv(io.StringIO(out))
    assert (status, err) == (0, "")
    pd.testing.assert_frame_equal(table.iloc[:, :-4], rows)
    model = load("m.ckt").model
    expected = [model.predict(rows), *model.predict_interval(rows, 0.8)]
    np.testing.assert_allclose(table[["tau", "lower", "upper"]].T, expected, atol=1e-12)


def test_predict_on_awkward_rows(ckt):
    simulated(n=300).assign(site=["=a", "07"] * 150).to_csv("sites.csv", index=False)
    ckt("fit sites.csv --between x1 x2 --given z site --categorical site --save m.ckt")
    Path("new.csv").write_text("tau,z,site\nmine,0.5,=a\nmine,,07\nmine,9,07\n")
    header, *rows = (line.split(",") for line in ckt("predict m.ckt new.csv").out.splitlines())
    assert header == ["tau_", "z", "site", "tau", "lower", "upper", "extrapolated"]
    assert rows[0][:3] == ["mine", "0.5", "'=a"]
    assert rows[1] == ["mine", "", "07", "", "", "", "False"]
    assert rows[2][-1] == "True"
    Path("new.csv").write_text("z,site\n0.5,c\n")
    for line, words in [
        ("predict m.ckt new.csv", "The level 'c' was not in the data"),
        ("predict m.ckt new.csv --out m.ckt", "would overwrite"),
        ("predict new.csv m.ckt", "not a saved model"),
    ]:
        status, out, err = ckt(line)
        assert (status, out, words in err) == (2, "", True)


@pytest.mark.parametrize("setting", ["reference", "2d-3"])
def test_simulate_writes_the_librarys_rows(ckt, monkeypatch, setting):
    monkeypatch.setattr(simulate, "_CHUNK_ROWS", 300)
    assert ckt(f"simulate {setting} --rows 1e3 --out s.parquet") == (0, "", "")
    pd.testing.assert_frame_equal(pd.read_parquet("s.parquet"), simulated(setting, 1000))


def test_simulate_lists_the_settings(ckt):
    status, _, err = ckt("simulate other")
    assert (status, "reference, gaussian" in err) == (2, True)


def test_compare_scores_every_method(ckt):
    status, out, _ = ckt(f"{COMPARE} --out -")
    scores = pd.read_csv(io.StringIO(out))
    assert (status, set(scores["method"])) == (0, set(METHODS))
    assert scores["score"].is_monotonic_decreasing
    # The true curve's Brier score is (1 - mean(tau^2)) / 4 = 0.175.
    assert scores["score"].tolist() == pytest.approx([-0.175] * len(METHODS), abs=0.03)
    assert Path("ckt-compare.png").stat().st_size > 20_000


def test_compare_goes_on_without_xgboost(ckt, monkeypatch):
    monkeypatch.setitem(sys.modules, "xgboost", None)
    status, out, err = ckt(f"{COMPARE} --methods xgboost logit")
    assert (status, "logit" in out, "xgboost" in out) == (0, True, False)
    assert "Note: Skipped xgboost" in err
    status, _, err = ckt("fit rows.csv --between x1 x2 --given z --method xgboost")
    assert (status, ".[xgboost]" in err) == (2, True)


def test_compare_on_categories_and_groups(ckt):
    roles = "--between temp_max precipitation --given location --groups day_of_year"
    status, out, err = ckt(f"compare weather.csv {roles} --methods spline tree")
    assert (status, err.count("Note:")) == (0, 0)
    assert "75% of the groups" in out


def test_demo(ckt):
    status, out, err = ckt("demo")
    assert (status, err) == (0, "Wrote the figure to ckt-demo.png\n")
    may = next(line for line in out.splitlines() if line.startswith("May")).split()
    assert [float(may[1]), float(may[5])] == pytest.approx([-0.18, -0.48], abs=0.07)
    assert "allowing for dependence over time" in out
    assert Path("ckt-demo.png").read_bytes().startswith(b"\x89PNG")
