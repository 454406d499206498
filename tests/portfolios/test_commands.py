"""ckt matrix and ckt copula, and the worked example."""

import io
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ckt_dask import estimate_matrix, load
from ckt_dask.cli import main
from tests.portfolios.samples import garch_returns, portfolio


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
    assert main(["predict", "m.ckt", "rows.csv"]) == 0
    predicted = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert len(predicted) == 3 * len(rows)
    np.testing.assert_allclose(
        predicted["tau"][3:6], expected.table(rows.iloc[1])["tau"], atol=1e-6
    )
    assert main(["show", "m.ckt", "--at", "0.3", "0.6", "--out", "-"]) == 0
    assert pd.read_csv(io.StringIO(capsys.readouterr().out)).equals(table)
    assert main(["forecast", "m.ckt", "rows.csv", "--portfolio", "v0=1"]) == 2
    assert "ckt copula" in capsys.readouterr().err


def test_copula_writes_the_joint_tails(rows):
    pytest.importorskip("pyvinecopulib")
    command = "copula rows.csv --variables v1 v2 --given z --family frank --q 0.1 --tail upper"
    assert main(f"{command} --at 0.7 --out tails.csv --save c.ckt".split()) == 0
    expected = load("c.ckt").joint_tail(0.1, {"z": 0.7}, "upper")
    assert pd.read_csv("tails.csv")["joint_tail"].tolist() == pytest.approx([expected])


def test_copula_leaves_a_refused_tail_empty_unless_its_place_was_named(rows, capsys):
    pytest.importorskip("pyvinecopulib")
    rows.assign(v1=rows["v1"].clip(0)).to_csv("rows.csv", index=False)
    command = "copula rows.csv --variables v1 v2 --given z --family gaussian"
    assert main(f"{command} --out tails.csv --save c.ckt".split()) == 0
    assert pd.read_csv("tails.csv").isna().all().tolist() == [False, False, True]
    assert "many rows share" in capsys.readouterr().err
    assert main(["show", "c.ckt", "--at", "0.5"]) == 2


def test_forecast_writes_what_python_gives(rows, capsys):
    pytest.importorskip("pyvinecopulib")
    days = rows.assign(date=pd.bdate_range("2020-01-01", periods=len(rows)))
    days[:450].to_csv("past.csv", index=False)
    days[450:].to_csv("later.csv", index=False)
    command = "copula past.csv --variables v0 v1 --given z --time date --memory 50 --save c.ckt"
    assert main(command.split()) == 0
    copula, holdings = load("c.ckt"), "--portfolio v0=1 v1=-0.5"
    assert main(f"forecast c.ckt later.csv {holdings} --out r.csv --plot r.png".split()) == 0
    expected = copula.backtest(days[450:], {"v0": 1, "v1": -0.5}).table()
    np.testing.assert_allclose(pd.read_csv("r.csv")["value_at_risk"], expected["value_at_risk"])
    assert main(["forecast", "c.ckt", "later.csv", "--out", "f.csv", "--save", "d.ckt"]) == 0
    np.testing.assert_allclose(pd.read_csv("f.csv")[["v0", "v1"]], copula.forecast(days[450:]))
    assert main(["show", "d.ckt", "--at", "0.5"]) == 0
    assert main(["forecast", "d.ckt", "later.csv"]) == 2
    assert "not later than" in capsys.readouterr().err


def test_forecast_keeps_a_time_column_named_variable(rows):
    rows.assign(variable=np.arange(500))[:450].to_csv("past.csv", index=False)
    rows.assign(variable=np.arange(500))[450:].to_csv("later.csv", index=False)
    command = "matrix past.csv --variables v0 v1 --time variable --save m.ckt"
    assert main(command.split()) == 0
    assert main(["forecast", "m.ckt", "later.csv", "--out", "out.csv"]) == 0
    table = pd.read_csv("out.csv")
    assert table["variable_"].tolist() == np.arange(450, 500).repeat(2).tolist()
    assert table["variable"].tolist() == ["v0", "v1"] * 50


def test_a_vine_with_volatility_and_daily_holdings(tmp_path, monkeypatch):
    pytest.importorskip("pyvinecopulib")
    monkeypatch.chdir(tmp_path)
    returns = garch_returns(530)[0]
    holdings = returns[["c", "a"]].shift().abs()[500:]
    for name, frame in {
        "past": returns[:500],
        "later": returns[500:],
        "held": holdings[::-1],
    }.items():
        frame.to_csv(f"{name}.csv")
    command = "copula past.csv --variables a b c --time date --family vine --edges edges.csv"
    assert main(f"{command} --save v.ckt".split()) == 0
    copula = load("v.ckt")
    assert pd.read_csv("edges.csv")["conditioning"][2] == copula.edges()["conditioning"][2][0]
    command = "forecast v.ckt later.csv --holdings held.csv --q 0.05 --out risk.csv --save new.ckt"
    assert main(command.split()) == 0
    expected = copula.backtest(returns[500:], holdings, 0.05).table()["expected_shortfall"]
    np.testing.assert_allclose(pd.read_csv("risk.csv")["expected_shortfall"], expected)
    assert load("new.ckt").summary() == copula.update(returns[500:]).summary()


def test_the_worked_example(tmp_path):
    pytest.importorskip("pyvinecopulib")
    pytest.importorskip("skfolio")
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "portfolio.py"))["main"]
    returns = example.__globals__["load_returns"]()
    # Three of the stocks and five years, for speed.
    example.__globals__.update(load_returns=lambda: returns.loc["2008":"2012"].iloc[:, :3])
    correlations, risks = example(str(tmp_path / "portfolio.png"))
    assert np.ptp(correlations["volatility, %"]) < 0.1 * correlations["volatility, %"].min()
    assert (risks["exceeded, %"] < 3).all()
