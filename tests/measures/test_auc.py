"""The AUC and the C index on their own scale, and answers of Yes and No."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score

from ckt_dask import InputError, estimate, estimate_matrix, load, regress
from ckt_dask.cli import main

BOTH = "ill", "marker"


def patients(n_rows=400, seed=0):
    """The marker's AUC rises with age, from 0.5 at 20."""
    rng = np.random.default_rng(seed)
    age, ill = rng.uniform(20, 80, n_rows), rng.random(n_rows) < 0.4
    marker = rng.normal(size=n_rows) + ill * (age - 20) / 30 + age / 50
    sex = rng.choice(["f", "m"], n_rows)
    return pd.DataFrame({"ill": ill.astype(int), "marker": marker, "age": age, "sex": sex})


def survivors(n_rows=300):
    """A higher risk means an earlier death. Without censoring, the C index is about 0.75."""
    rng = np.random.default_rng(0)
    risk = rng.normal(size=n_rows)
    death, lost = np.exp(rng.normal(size=n_rows) - risk), rng.exponential(6, n_rows)
    table = pd.DataFrame({"time": np.minimum(death, lost), "risk": risk, "died": death <= lost})
    return table, (1 - stats.kendalltau(death, risk).statistic) / 2


def auc_of(data, between=BOTH, **how):
    return estimate(data, between, measure="auc", **how).average()["auc"][0]


def test_the_plain_auc_is_that_of_scikit_learn_with_ties_gaps_and_weights():
    table = patients().round({"marker": 1}).assign(weight=lambda own: own["age"] / 50)
    table.loc[::7, "marker"] = np.nan
    known = table.dropna()
    assert auc_of(table) == pytest.approx(roc_auc_score(known["ill"], known["marker"]), abs=1e-12)
    expected = roc_auc_score(known["ill"], known["marker"], sample_weight=known["weight"])
    assert auc_of(table, sample_weight="weight") == pytest.approx(expected, abs=1e-12)


def test_every_answer_is_on_the_scale_of_the_auc(tmp_path):
    table = patients(1500)
    auc, somers = (estimate(table, BOTH, ["age", "sex"], measure=m) for m in ("auc", "somers"))
    for ask in (lambda own: own.table()), (lambda own: own.average("sex")):
        expected = (1 + ask(somers)[["d", "lower", "upper"]].to_numpy()) / 2
        np.testing.assert_allclose(ask(auc)[["auc", "lower", "upper"]], expected)
    ends = ["difference", "lower", "upper"]
    for ask in (lambda own: own.differences("sex")), (lambda own: own.contrast({"age": 70}, {})):
        np.testing.assert_allclose(ask(auc)[ends], ask(somers)[ends] / 2)
        np.testing.assert_allclose(ask(auc)["pvalue"], ask(somers)["pvalue"])

    at = pd.DataFrame({"age": [35, 65], "sex": "f"})
    truth = stats.norm.cdf((at["age"] - 20) / 30 / np.sqrt(2))
    np.testing.assert_allclose(auc.model.predict(at), truth, atol=0.05)
    assert auc.to_dict()["overall_tau"] == pytest.approx(
        roc_auc_score(table["ill"], table["marker"])
    )
    assert "AUC of 0.5?" in auc.summary().lines
    ax = auc.plot(tmp_path / "auc.png").axes[0]
    assert ax.get_ylabel() == "AUC"
    ends = np.nanmin(ax.lines[0].get_ydata()), np.nanmax(ax.lines[0].get_ydata())
    assert ends == pytest.approx((0.5, 0.92), abs=0.05)
    auc.save(tmp_path / "auc.ckt")
    assert load(tmp_path / "auc.ckt").summary() == auc.summary()


def test_a_regression_of_the_auc_tests_its_intercept_against_a_half():
    table = patients(1000)
    auc, somers = (regress(table, BOTH, "I(age - 20)", measure=m) for m in ("auc", "somers"))
    auc, somers = auc.coefficients(), somers.coefficients()
    np.testing.assert_allclose(auc["estimate"], somers["estimate"] / 2 + [0.5, 0])
    np.testing.assert_allclose(auc["pvalue"], somers["pvalue"])
    with pytest.raises(InputError, match="needs the intercept"):
        regress(table, BOTH, "0 + sex", measure="auc")


SPELLINGS = {
    "words": lambda ill: ill.map({0: "no", 1: "YES"}),
    "truths": lambda ill: ill == 1,
    "categories": lambda ill: ill.map({0: "No", 1: "Yes"}).astype("category"),
    "yes first": lambda ill: pd.Categorical.from_codes(
        1 - ill, ["1. Yes", "2. No", "Refused"], True
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("lazy", [False, True])
def test_yes_is_the_case_however_it_is_spelled(spelling, lazy):
    table = patients()
    expected = roc_auc_score(table["ill"], table["marker"])
    table["ill"] = SPELLINGS[spelling](table["ill"])
    result = estimate(dd.from_pandas(table, 3) if lazy else table, BOTH, measure="auc")
    assert result.average()["auc"][0] == pytest.approx(expected)
    assert "Yes" in result.summary().lines["Case"].partition("against")[0]


def test_yes_is_the_higher_value_for_every_measure():
    table = patients()
    expected = table[list(BOTH)].corr("kendall").iloc[0, 1]
    table["ill"] = SPELLINGS["yes first"](table["ill"])
    assert estimate(table, BOTH).average()["tau"][0] == pytest.approx(expected)
    assert estimate_matrix(table, [*BOTH, "age"]).couples()["tau"][0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("labels", "codes", "case"),
    [
        ({1: "Yes", 2: "No"}, [2, 1], "Yes"),
        ({0: "Healthy", 1: "Ill"}, [0, 1], "Ill"),
        ({1: "Yes", 2: "No", 8: "Refused"}, [2, 1], "Yes"),
    ],
)
@pytest.mark.parametrize("stray", [False, True])
def test_a_labelled_outcome_is_read_by_its_labels(labels, codes, case, stray, tmp_path):
    table = patients()
    expected = roc_auc_score(table["ill"][1:], table["marker"][1:])
    table["ill"] = np.take(codes, table["ill"]).astype(float)
    table.loc[0, "ill"] = 5 if stray else np.nan
    path = tmp_path / "patients.dta"
    table.to_stata(path, value_labels={"ill": labels}, write_index=False)
    if stray:
        with pytest.raises(InputError, match="5"):
            auc_of(path)
        return
    result = estimate(path, BOTH, measure="auc")
    assert result.average()["auc"][0] == pytest.approx(expected)
    assert result.to_dict()["case"].startswith(f"ill = {case}")


def test_the_command_names_the_case_of_a_text_file(tmp_path, capsys):
    table = patients()
    table.assign(ill=SPELLINGS["words"](table["ill"])).to_csv(tmp_path / "rows.csv", index=False)
    assert main(["fit", str(tmp_path / "rows.csv"), "--between", *BOTH, "--measure", "auc"]) == 0
    printed = capsys.readouterr().out
    assert "ill = Yes" in printed
    assert f"{roc_auc_score(table['ill'], table['marker']):.3f}" in printed


def test_the_c_index_is_that_of_a_risk():
    table, uncensored = survivors()
    how = {"between": ("time", "risk"), "events": {"time": "died"}}
    result, somers = (estimate(table, **how, measure=own) for own in ("auc", "somers"))
    c_index = result.average()["auc"][0]

    assert c_index == pytest.approx(uncensored, abs=0.015)
    assert c_index == pytest.approx((1 - somers.average()["d"][0]) / 2, abs=1e-3)
    assert "weighted for censoring" in result.summary().lines["Case"]
    assert result.summary().heading.startswith("C index of risk")
    assert somers.summary().lines["AUC or C index"].startswith(f"{c_index:.2f}"[:3])


@pytest.mark.parametrize("labels", [None, {0: "Living", 1: "Dead"}, {1: "Yes", 2: "No"}])
def test_events_may_be_words_or_labelled(labels, tmp_path):
    table = survivors()[0]
    how = {"between": ("time", "risk"), "events": {"time": "died"}}
    expected = auc_of(table, **how)
    data = table.assign(died=table["died"].map({True: "Yes", False: "No"}))
    if labels:
        codes = np.where(table["died"], 1, 0 if 0 in labels else 2)
        data = tmp_path / "survivors.dta"
        table.assign(died=codes).to_stata(data, value_labels={"died": labels})
    assert auc_of(data, **how) == pytest.approx(expected)


def test_what_has_no_auc_is_refused():
    table = patients()
    table.loc[399, "ill"] = 2
    with pytest.raises(InputError, match=r"two values.*'ill' has three or more, such as 0, 1, 2"):
        auc_of(table)
    with pytest.raises(InputError, match="name the time first"):
        auc_of(survivors()[0], ("risk", "time"), events={"time": "died"})
    with pytest.raises(InputError, match="symmetric"):
        estimate_matrix(table, BOTH, measure="auc")
