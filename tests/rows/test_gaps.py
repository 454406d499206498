"""Rows that lack a covariate: they stay if it hardly matters, and are counted if they go."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ckt_dask import SplineCKT, estimate, estimate_matrix, load, regress
from tests.counts.tables import expanded
from tests.estimators.samples import coupled
from tests.rows.tables import AB, average, independent, table_of, width

pytestmark = pytest.mark.filterwarnings("error")


def with_gaps(n_rows=3000):
    """The idle covariates are missing for the rows that are far out, which tau rests on."""
    table, rng = independent(n_rows, 0.5), np.random.default_rng(1)
    far = table[list(AB)].sum(axis=1).abs() > 2
    return table.assign(
        number=pd.Series(rng.normal(size=n_rows)).mask(far),
        label=pd.Series(rng.choice(["None", "some", "many"], n_rows)).mask(far),
        site=rng.choice(["north", "south"], n_rows),
    )


@pytest.mark.parametrize(
    "roles",
    [
        {"given": "number"},
        {"given": ["z", "site", "label"]},
        {"given": "z", "adjust_for": ["number", "label"]},
    ],
    ids=str,
)
def test_rows_stay_if_they_lack_only_what_hardly_matters(roles, tmp_path):
    table = with_gaps()
    estimate(table, AB, **roles).save(tmp_path / "model.ckt")
    result = load(tmp_path / "model.ckt")
    everyone, complete = (
        stats.kendalltau(own["a"], own["b"])[0] for own in (table, table.dropna())
    )
    assert complete < everyone - 0.1
    assert average(result)[0] == pytest.approx(everyone, abs=0.01)
    assert width(result) < 0.06
    assert result.model.n_rows_ == 3000
    assert f"in {table['number'].isna().sum():,} rows" in result.summary().lines["Gaps kept"]


@pytest.mark.parametrize("moves", ["the variables", "their spread", "tau"])
def test_rows_go_where_the_covariate_matters_and_are_counted_by_column(moves):
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    y = coupled(0.3 + 0.25 * np.tanh(x) * (moves == "tau"), seed=5)
    y += np.c_[x] * (moves == "the variables")
    y *= np.exp(np.c_[x] * (moves == "their spread"))
    table = table_of(y, x=np.where(np.arange(2000) < 300, np.nan, x))
    table.loc[290:329, "a"] = np.nan
    result = estimate(table, AB, "x")
    assert result.model.n_rows_ == 2000 - 330
    assert result.summary().lines["Missing"] == "x in 300 rows; a in 40 rows"
    assert result.to_dict()["missing"] == {"x": 300, "a": 40}
    assert average(result)[0] == pytest.approx(average(estimate(table.dropna(), AB, "x"))[0], 0.01)


def test_a_difference_that_filled_gaps_dilute_is_covered():
    n_kept = n_covered = 0
    for seed in range(12):
        rng = np.random.default_rng([seed, 1])
        arm = pd.Series(rng.choice(["p", "q"], 3000))
        y = coupled(np.where(arm == "p", 0.375, 0.225), seed)
        result = estimate(table_of(y, arm=arm.mask(rng.random(3000) < 0.9)), AB, "arm")
        found = result.differences("arm").iloc[0]
        n_kept += bool(result.to_dict()["gaps_kept"])
        n_covered += found["lower"] <= 0.15 <= found["upper"]
    assert n_kept >= 6
    assert n_covered >= 11


def test_each_covariate_is_judged_given_the_others():
    table = with_gaps().assign(proxy=lambda own: own["z"] + own["number"])
    table[list(AB)] += table[["z"]].to_numpy()
    table.loc[:99, "z"] = np.nan
    found = estimate(table, AB, adjust_for=["z", "proxy"]).to_dict()
    assert (list(found["missing"]), list(found["gaps_kept"])) == (["z"], ["proxy"])


def test_a_site_that_never_has_the_label_keeps_its_rows():
    table = with_gaps()
    table.loc[table["site"] == "south", "label"] = None
    found = estimate(table, AB, ["site", "label"]).average("site")
    expected = table.groupby("site")[["a", "b"]].corr("kendall")["a"].xs("b", level=1)
    np.testing.assert_allclose(found["tau"], expected, atol=0.02)


def test_the_filling_does_not_depend_on_the_partitions():
    table, roles = with_gaps(), {"given": ["number", "label"]}
    whole = estimate(table, AB, **roles)
    with dask.config.set({"ckt.block-rows": 700}):
        parts = estimate(dd.from_pandas(table, npartitions=5), AB, **roles)
    np.testing.assert_allclose(average(parts), average(whole), atol=1e-9)


def test_a_cell_with_a_gap_is_spread_as_its_rows_are():
    columns = [*AB, "label"]
    cells = with_gaps().round().groupby(columns, dropna=False).size().reset_index(name="n")
    counted = estimate(cells, AB, "label", counts="n")
    assert counted.model.n_rows_ == 3000
    expected = estimate(expanded(cells), AB, "label")
    np.testing.assert_allclose(counted.table()["tau"], expected.table()["tau"], atol=0.01)


def test_a_matrix_keeps_the_rows():
    table = with_gaps().assign(c=np.random.default_rng(3).normal(size=3000))
    matrix = estimate_matrix(table, [*AB, "c"], ["z", "number"])
    assert average(matrix[AB])[0] == pytest.approx(0.5, abs=0.025)
    assert "number" in matrix.summary().lines["Gaps kept"]


def test_a_filled_term_keeps_the_standard_error_of_the_rows_that_have_it():
    table = independent(3000, 0.3)
    table.loc[table.index % 4 > 0, "z"] = np.nan
    kept, dropped = (regress(own, AB, "z").coefficients()["se"] for own in (table, table.dropna()))
    assert kept["z"] == pytest.approx(dropped["z"], rel=0.2)
    assert kept["Intercept"] == pytest.approx(dropped["Intercept"] / 2, rel=0.2)


def test_a_missing_covariate_still_has_no_prediction():
    table = with_gaps(600)
    model = SplineCKT().fit(table[["number", "label"]], table[list(AB)])
    assert (np.isnan(model.predict(table)) == table["label"].isna()).all()
