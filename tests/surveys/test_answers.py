"""The design reaches every answer, wherever the rows come from."""

import json
import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from ckt_dask import estimate, load, regress
from ckt_dask.analysis.dataset import Roles, RowRoles
from ckt_dask.analysis.estimate import set_up
from ckt_dask.analysis.matrix.estimate import matrix_of
from ckt_dask.cli import main
from ckt_dask.errors import InputError
from tests.surveys.plain import WeightedTau, jackknife_error, jackknife_weights
from tests.surveys.tables import DESIGN, WEIGHTED, XY, error_of, half_width, survey

TABLE = survey()
REPLICATES, SCALES = jackknife_weights(TABLE)
TABLE = TABLE.join(REPLICATES)
WAYS = {
    "strata": DESIGN,
    "rows": WEIGHTED | {"strata": "stratum"},
    "replicates": WEIGHTED | {"replicates": SCALES},
}
# Tau is the same at all values of these covariates, so its mean has the plain tau's error.
IDLE = {
    "adjusted": {"adjust_for": ["age", "sex"]},
    "neighbours": {"given": "age"},
    "any partners": {"given": ["age", "income", "sex"]},
    "all pairs": {"given": "age", "pairs": "all"},
    "tree": {"given": "age", "method": "tree"},
    "logit": {"given": "age", "method": "logit"},
    "kernel": {"given": "age", "method": "kernel"},
    "Somers' D": {"given": "age", "measure": "somers"},
    "a search": {"given": "age", "search": {"smoothing": [1e-3, 1.0]}},
}


@pytest.fixture(scope="module")
def plain_error():
    return jackknife_error(WeightedTau(TABLE), TABLE)


def matrix(table, given, **design):
    per_row = RowRoles(design.pop("sample_weight"), **design)
    roles = Roles([*XY, "third"], given, per_row=per_row, many=True)
    model, dataset, _ = set_up(table, roles, "spline", {}, None, None)
    return matrix_of(model, dataset, None)


@pytest.mark.parametrize("way", ["strata", "replicates"])
@pytest.mark.parametrize("name", IDLE)
def test_the_mean_of_any_fit_has_the_designs_error(name, way, plain_error):
    answer = estimate(TABLE, XY, **IDLE[name], **WAYS[way]).average()
    assert error_of(answer, 30) == pytest.approx(plain_error, rel=0.15)


@pytest.mark.parametrize("way", ["strata", "replicates"])
@pytest.mark.parametrize("given", [(), "age", ["age", "income", "sex"]])
def test_a_matrix_has_it(given, way, plain_error):
    answer = matrix(TABLE, given, **WAYS[way])[XY].average()
    assert error_of(answer, 30) == pytest.approx(plain_error, rel=0.15)


@pytest.mark.parametrize("formula", ["center(age)", "center(age) + center(income) + center(third)"])
def test_a_regressions_intercept_has_the_error_of_the_mean(formula):
    given = ["age", "income", "third"] if "third" in formula else "age"
    wanted = error_of(estimate(TABLE, XY, given, **DESIGN).average(), 30)
    found = regress(TABLE, XY, formula, **DESIGN).coefficients()["se"].iloc[0]
    assert found == pytest.approx(wanted, rel=0.15)


def test_rho_has_the_jackknifes_error():
    signs = [np.sign(TABLE[[name]].to_numpy() - TABLE[name].to_numpy()) for name in XY]

    def rho(weights):
        weights = weights.to_numpy()
        first, second = (own @ weights for own in signs)
        return weights @ (first * second) / np.sqrt(weights @ first**2 * (weights @ second**2))

    wanted = jackknife_error(rho, TABLE)
    for given, tolerance in ((), 0.06), ("age", 0.12):
        answer = estimate(TABLE, XY, given, measure="spearman", **DESIGN).average()
        assert error_of(answer, 30) == pytest.approx(wanted, rel=tolerance)


def test_censored_times_have_about_the_error_of_those_that_were_seen(plain_error):
    times = TABLE.assign(x=np.exp(TABLE["x"]))
    end = np.random.default_rng(0).exponential(25, len(times))
    times = times.assign(x=np.minimum(times["x"], end), seen=times["x"] <= end)
    answer = estimate(times, XY, events={"x": "seen"}, **DESIGN).average()
    assert error_of(answer, 30) == pytest.approx(plain_error, rel=0.15)


def test_bands_tests_and_contrasts_follow_the_design():
    table = survey(apart=0.0, together=0.9, n_rows=40)
    table["half"] = table["unit"] == 0
    of_units, of_rows = (
        estimate(table, XY, ["age", "half"], **WAYS[way]) for way in ("strata", "rows")
    )
    at = pd.DataFrame({"age": [0.5], "half": [True]})
    assert half_width(of_units.table(at)) > 1.4 * half_width(of_rows.table(at))
    sides = {"half": True}, {"half": False}
    assert half_width(of_units.contrast(*sides)) > 1.8 * half_width(of_rows.contrast(*sides))
    tests = [result.model.independence_test() for result in (of_units, of_rows)]
    assert tests[0].statistic < tests[1].statistic / 3


@pytest.mark.parametrize("way", ["strata", "replicates"])
def test_a_covariate_of_the_units_leaves_what_they_share_in_tau(way):
    table = survey(apart=0.0, together=1.0, n_rows=40)
    table["wealth"] = np.random.default_rng(0).random(60).repeat(40)
    result = estimate(table.join(jackknife_weights(table)[0]), XY, "wealth", **WAYS[way])
    assert "wealth belongs to the units" in result.summary().lines["Survey"]
    assert result.average()["tau"][0] == pytest.approx(
        WeightedTau(table)(table["weight"]), abs=0.06
    )


@pytest.mark.parametrize("way", ["strata", "replicates"])
def test_pairs_within_households_count_once(way):
    table = TABLE.assign(household=(TABLE.index // 4).astype(str))
    household = table["household"].to_numpy()
    tau = WeightedTau(table)
    tau.products = [own * (household[:, None] == household) for own in tau.products]
    weight = table["weight"]
    # A household is drawn or left out once, and not once for each row of a pair.
    wanted = jackknife_error(lambda own: tau(np.sqrt(own * weight)), table)
    answer = estimate(table, XY, adjust_for="household", **WAYS[way]).average()
    assert error_of(answer, 30) == pytest.approx(wanted, rel=0.12)


@pytest.mark.parametrize("given", ["age", ["age", "income", "sex"]])
def test_a_large_table_has_the_error_of_its_plain_tau(given):
    table = survey(n_rows=400)
    wanted = half_width(estimate(table, XY, **DESIGN).average())
    result = estimate(table, XY, given, **DESIGN)
    assert half_width(result.average()) == pytest.approx(wanted, rel=0.1)
    at = pd.DataFrame({"age": [0.5], "income": 0.5, "sex": "F"})
    assert 0.95 < half_width(result.table(at)) / wanted < 1.3


@pytest.mark.parametrize("way", WAYS)
def test_the_order_the_partitions_and_the_blocks_change_nothing(way, tmp_path):
    wanted = estimate(TABLE, XY, "age", **WAYS[way]).table()
    shuffled = TABLE.sample(frac=1, random_state=0)
    shuffled.to_csv(tmp_path / "survey.csv")
    for data in (shuffled, dd.from_pandas(shuffled, 7, sort=False), tmp_path / "survey.csv"):
        with dask.config.set({"ckt.block-rows": 250}):
            found = estimate(data, XY, "age", **WAYS[way]).table()
        pd.testing.assert_frame_equal(found, wanted, atol=1e-6)


def test_the_rows_of_a_large_table_are_the_same_units_in_any_blocks():
    table = survey(5, 4400, 1).sample(frac=1, random_state=0)
    wanted = estimate(table, XY, **WAYS["rows"]).average()
    with dask.config.set({"ckt.block-rows": 5000}):
        pd.testing.assert_frame_equal(estimate(table, XY, **WAYS["rows"]).average(), wanted)


@pytest.mark.parametrize("way", WAYS)
def test_a_saved_model_gives_the_same_answers(way, tmp_path):
    result = estimate(TABLE, XY, ["age", "sex"], **WAYS[way])
    result.save(tmp_path / "survey.ckt")
    for again in load(tmp_path / "survey.ckt"), pickle.loads(pickle.dumps(result)):
        assert again.to_dict() == result.to_dict()
        assert again.summary() == result.summary()
        pd.testing.assert_frame_equal(again.differences("sex"), result.differences("sex"))


def test_the_command_takes_both_designs(tmp_path, capsys):
    path, written = str(tmp_path / "survey.csv"), tmp_path / "fit.json"
    TABLE.to_csv(path)
    common = [path, "--between", *XY, "--weights", "weight"]
    flags = {
        "strata": ["--strata", "stratum", "--groups", "unit"],
        "replicates": ["--replicates", *SCALES, "--replicate-scale", "1/2"],
    }
    for way, own in flags.items():
        assert main(["fit", *common, *own, "--json", str(written)]) == 0
        found, wanted = json.loads(written.read_text()), estimate(TABLE, XY, **WAYS[way]).to_dict()
        assert found["survey"] == wanted["survey"]
        assert found["average"] == pytest.approx(wanted["average"])
        capsys.readouterr()
        assert main(["regress", *common, *own, "--formula", "sex"]) == 0
        assert "30 degrees of freedom" in capsys.readouterr().out
        compared = "--given", "age", "--methods", "spline", "--plot", str(tmp_path / f"{way}.png")
        assert main(["compare", *common, *own, *compared]) == 0
    assert main(["fit", *common, "--replicates", *SCALES]) == 2
    assert "need their scale" in capsys.readouterr().err


@pytest.mark.parametrize("role", ["time", "counts"])
def test_strata_cannot_go_with(role):
    with pytest.raises(InputError, match=f"strata cannot go with {role}"):
        estimate(TABLE, XY, **DESIGN, **{role: "stratum"})


def test_a_single_unit_is_refused():
    with pytest.raises(InputError, match="1 unit"):
        estimate(TABLE.assign(stratum=1, unit=1), XY, **DESIGN)


def test_copies_count_once_or_are_refused():
    copied = pd.concat([TABLE] * 3, ignore_index=True)
    for way in ("strata", "replicates"):
        wanted = half_width(estimate(TABLE, XY, "age", **WAYS[way]).average())
        found = half_width(estimate(copied, XY, "age", **WAYS[way]).average())
        assert found == pytest.approx(wanted, rel=0.15)
    with pytest.raises(InputError, match="different units of the survey"):
        estimate(copied, XY, **WAYS["rows"])


def test_whole_weights_of_discrete_rows_are_no_counts():
    cells = pd.MultiIndex.from_product([range(6), range(6)], names=XY).to_frame(index=False)
    cells = cells.assign(weight=100 + 10 * cells["x"] * cells["y"], stratum=cells.index % 3)
    with pytest.raises(InputError, match="look like counts"):
        estimate(cells, XY, **WEIGHTED)
    assert estimate(cells, XY, **WAYS["rows"]).to_dict()["n_rows"] == 36
