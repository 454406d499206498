"""Coefficient tables, and the commands for them and for subgroups."""

import json

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ckt_dask import estimate, regress
from ckt_dask.cli import main
from tests.measures.tables import AB, EVENTS, followed, normals, survey

FORMULA = "I((age - 50) / 10) + arm + site"


def test_the_coefficients_are_the_truths(tmp_path):
    fit = regress(survey(), AB, FORMULA)
    found = fit.coefficients(0.99)
    assert list(found.index) == ["Intercept", "I((age - 50) / 10)", "arm[T.b]", "site[T.south]"]
    assert ((found["lower"] < [0.1, 0.08, 0.25, 0]) & (found["upper"] > [0.1, 0.08, 0.25, 0])).all()
    assert 0.09 < 2 * 1.96 * found["se"]["arm[T.b]"] < 0.125
    (ax,) = fit.plot(tmp_path / "forest.png").axes
    np.testing.assert_allclose(ax.lines[-1].get_xdata(), found["estimate"][1:])


def test_a_term_for_each_level_is_its_plain_tau_with_that_ones_error():
    table = survey(600).assign(age=0)
    found = regress(table, AB, "0 + arm", margins=None).coefficients()
    for (_, term), (_, own) in zip(found.iterrows(), table.groupby("arm"), strict=True):
        plain = estimate(own, AB).average().iloc[0]
        assert term["estimate"] == pytest.approx(stats.kendalltau(own.a, own.b)[0], abs=0.02)
        assert term["se"] == pytest.approx((plain["upper"] - plain["lower"]) / 3.92, rel=0.12)


def test_a_curved_truth_gives_the_closest_line_over_the_weighted_rows():
    rng = np.random.default_rng(0)
    z = rng.normal(size=20_000)
    tau, weight = 0.6 * np.tanh(2 * z) * (z > -0.5), np.where(z > 0.5, 4.0, 1.0)
    a, b = normals(rng, tau)
    found = regress(pd.DataFrame({"a": a, "b": b, "z": z}), AB, "z", sample_weight=weight)
    line = np.polyfit(z, tau, 1, w=np.sqrt(weight))[::-1]
    np.testing.assert_allclose(found.coefficients()["estimate"], line, atol=0.012)


def test_blocks_change_nothing():
    table, options = survey(600), {"groups": np.arange(600) % 90, "time": np.arange(600) // 3}
    whole = regress(table, AB, "center(age) * arm", **options).coefficients()
    with dask.config.set({"ckt.block-rows": 140}):
        found = regress(dd.from_pandas(table, 4), AB, "center(age) * arm", **options)
    pd.testing.assert_frame_equal(found.coefficients(), whole, rtol=1e-6)


def test_copies_in_groups_narrow_no_interval():
    table = survey(400)
    once = regress(table, AB, "arm", adjust_for="age").coefficients()
    copied = pd.concat([table] * 4).reset_index(names="id")
    found = regress(copied, AB, "arm", adjust_for="age", groups="id").coefficients()
    np.testing.assert_allclose(found["se"], once["se"], rtol=0.2)


def test_a_label_without_a_complete_row_is_no_term():
    table = survey(300).assign(arm=lambda own: own["arm"].where(own["age"] > 30, "0"))
    found = regress(table.assign(a=table["a"].where(table["age"] > 30)), AB, "arm").coefficients()
    assert list(found.index) == ["Intercept", "arm[T.b]"]


def test_censored_times_have_coefficients():
    found = regress(followed(0.45, False), AB, "z", events=EVENTS).coefficients()
    np.testing.assert_allclose(found["estimate"], [0.45, 0], atol=0.045)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + height", "height"),
        ("age + I(2 * age)", r"collinear: I\(2 \* age\) follows from age"),
        ("a ~ age", "give only the terms"),
        ("age +* (", "cannot be read"),
        ("np.log(age - 50)", "infinite or undefined"),
        ("age + b", "one of the two variables"),
    ],
)
def test_a_bad_formula_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        regress(survey(100), AB, formula)


def test_the_commands_give_the_librarys_tables(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (table := survey(500)).to_csv("rows.csv", index=False)
    start = ["rows.csv", "--between", *AB, "--measure", "spearman", "--out", "out.csv"]
    assert main(["regress", *start, "--formula", FORMULA]) == 0
    expected = regress(table, AB, FORMULA, measure="spearman").coefficients()
    np.testing.assert_allclose(pd.read_csv("out.csv", index_col="term"), expected, rtol=1e-5)
    asked = "--given age arm --by age --bins 19 50 80 --contrast arm=b --versus arm=a --json o.json"
    assert main(["fit", *start, *asked.split()]) == 0
    assert pd.read_csv("out.csv")["rows"].tolist() == [sum(table.age <= 50), sum(table.age > 50)]
    assert "(19, 50] (50, 80]" in capsys.readouterr().out
    assert json.loads((tmp_path / "o.json").read_text())["contrast"][0]["lower"] > 0
