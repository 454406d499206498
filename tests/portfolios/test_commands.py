"""ckt matrix and ckt copula, and the worked example."""

import io
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ckt_dask import estimate_matrix, load
from ckt_dask.cli import main
from tests.portfolios.samples import portfolio


@pytest.fixture
def rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = portfolio(500, 3)[0]
    rows.to_csv("rows.csv", index=False)
    return rows


def test_matrix_writes_what_python_gives(rows, capsys):
    command = "matrix rows.csv --variables v0 v1 v2 --given z --blocks v0=a v1=b v2=b --at 0.3 0.6"
    assert main(f"{command} --out - --tests tests.csv --save m.ckt".split()) == 0
    expected = estimate_matrix(rows, list(rows)[:3], "z", blocks={"v0": 0, "v1": 1, "v2": 1})
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(table["upper"], expected.table([0.3, 0.6])["upper"], atol=1e-6)
    np.testing.assert_allclose(pd.read_csv("tests.csv")["qvalue"], expected.tests()["qvalue"])
    assert main(["predict", "m.ckt", "rows.csv"]) == 2
    assert "holds a matrix" in capsys.readouterr().err


def test_copula_writes_the_joint_tails(rows):
    pytest.importorskip("pyvinecopulib")
    command = "copula rows.csv --variables v1 v2 --given z --family frank --q 0.1 --tail upper"
    assert main(f"{command} --at 0.7 --out tails.csv --save c.ckt".split()) == 0
    expected = load("c.ckt").joint_tail(0.1, {"z": 0.7}, "upper")
    assert pd.read_csv("tails.csv")["joint_tail"].tolist() == pytest.approx([expected])


def test_the_worked_example(tmp_path):
    pytest.importorskip("pyvinecopulib")
    pytest.importorskip("skfolio")
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "portfolio.py"))["main"]
    days, stocks = example.__globals__["load_days"]()
    # Three of the stocks, for speed.
    example.__globals__.update(load_days=lambda: (days, stocks[:3]), AT_LEAST=2)
    backtest = example(str(tmp_path / "portfolio.png"))
    assert backtest.loc["all", "days"] == backtest["days"].drop("all").sum() > 1500
    assert 0.3 < backtest.loc["all", "conditional"] / backtest.loc["all", "falls"] < 3
