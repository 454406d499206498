"""No file, pickle or default output has a value that under five rows hold."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from ckt_dask import Result, estimate, estimate_matrix, fit_copula, load
from ckt_dask.estimators.base import fitted_of
from ckt_dask.estimators.methods import METHODS
from ckt_dask.model.curves.indexed import IndexedBasis
from tests.saving import audit, make_format_3
from tests.saving.audit import people

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

AB, ABC = ["a", "b"], ["a", "b", "c"]
QUICK = {"forest": {"n_estimators": 5}, "logit": {"alpha": 1e-3}, "probit": {"alpha": 1e-3}}


def leaks_of(fit, frame, tmp_path, pickled=True):
    fit.save(tmp_path / "model.ckt")
    found = audit.in_file(tmp_path / "model.ckt")
    if isinstance(fit, Result):
        found += audit.in_table(fit.table())
        found += audit.in_table(fit.breaks(), "breaks")
    if pickled:
        found += audit.in_pickle(fit)
    return audit.leaks(found, frame)


def test_the_audit_finds_what_a_file_of_format_3_holds():
    found = audit.in_file(make_format_3.FOLDER / "spline-rho.ckt")
    leaks = audit.leaks(found, make_format_3.table()[["z"]])
    assert leaks["domain.ladders", "z"] == 400
    assert leaks["scaling, undone", "z"] == 2
    assert ("cells.threshold", "between two of z") in leaks


@pytest.mark.parametrize("method", METHODS)
def test_no_method_keeps_a_rare_value(method, tmp_path):
    frame = people(150)
    result = estimate(frame, AB, ["salary", "site"], method, **QUICK.get(method, {}))
    assert not leaks_of(result, frame, tmp_path)


@pytest.mark.parametrize(
    ("n_rows", "given", "options"),
    [
        (30, ["salary"], {}),
        (300, ["grade", "site"], {"sample_weight": "weight", "levels": "separate"}),
        (300, ["salary", "age", "seen"], {"sample_weight": "weight"}),
        (1500, ["salary"], {"pairs": "consecutive"}),
        (300, ["age"], {"method": "knn", "pairs": "consecutive", "n_estimators": 2}),
        (
            100,
            ["age"],
            {"method": "tree", "basis": "psi1", "max_cells": None, "max_leaf_nodes": 40},
        ),
        (100_000, ["grade"], {}),
    ],
)
def test_no_kind_of_table_leaves_a_rare_value(n_rows, given, options, tmp_path):
    frame = people(n_rows)
    result = estimate(frame, AB, given, margins=None, **options)
    assert not leaks_of(result, frame, tmp_path)


@pytest.mark.parametrize("method", ["knn", "kernel"])
def test_an_exact_model_leaves_its_rows_out_of_its_file(method, tmp_path):
    frame = people(100)
    result = estimate(frame, AB, ["age", "site"], method, max_cells=None, margins=None)
    assert not leaks_of(result, frame, tmp_path, pickled=False)


def test_the_margins_of_a_tied_variable_keep_no_rare_value(tmp_path):
    frame = people(600)
    frame["a"] = 1.0 * (frame["a"] > frame["a"].median())
    result = estimate(frame, AB, ["salary", "age", "seen", "site"], adjust_for=["c", "grade"])
    assert any(isinstance(own, IndexedBasis) for _, own in audit.walk(fitted_of(result.model), ""))
    assert not leaks_of(result, frame, tmp_path)


def test_a_matrix_keeps_only_the_last_time_of_its_memory(tmp_path):
    frame = people(200).assign(lone=np.where(np.arange(200) == 9, 777.7, np.nan))
    how = {"adjust_for": "age", "time": "seen", "memory": 50}
    matrix = estimate_matrix(frame, [*ABC, "lone"], ["salary", "site"], **how)
    assert leaks_of(matrix, frame, tmp_path) == {("memory", "seen"): 1, ("Memory.last", "seen"): 1}


def with_zeros(frame):
    return frame.assign(a=frame["a"].where(frame["a"] > frame["a"].quantile(0.3), 0.0))


def with_changing_skew(frame):
    skew, noise = (frame["age"] - 4500) / 150, (frame["a"] - 3e4) / 2000
    return frame.assign(a=3e4 + 1000 * np.expm1(skew * noise.clip(-3, 3)) / skew)


@pytest.mark.parametrize("change", [with_zeros, with_changing_skew])
def test_a_copula_keeps_no_rare_value_or_residual(change, tmp_path):
    frame = change(people(400)).assign(lone=np.where(np.arange(400) == 9, 777.7, np.nan))
    copula = fit_copula(frame, ["a", "c", "lone"], "age", adjust_for="grade", family="gaussian")
    assert not leaks_of(copula, frame, tmp_path)


def test_a_memory_that_nobody_asked_for_keeps_no_rows_time(tmp_path):
    frame = people(300)
    assert not leaks_of(estimate_matrix(frame, ABC, time="seen"), frame, tmp_path)


def test_a_vine_and_a_volatility_keep_no_rare_value(tmp_path):
    frame = people(400)
    frame["a"] = 3e4 + (frame["a"] - 3e4) * np.repeat([0.3, 1, 0.3, 2], 100)
    copula = fit_copula(frame, ABC, "salary", family="vine", time=np.arange(400))
    assert copula.edges()["varies"].any()
    assert copula.volatility is not None
    assert not leaks_of(copula, frame, tmp_path)


def test_a_rare_label_has_the_margins_of_another():
    frame = people(300, rare=[2])
    frame[AB] += 3e4 * (frame[["site"]].to_numpy() == "south")
    frame.loc[:1, AB] = [[2e5, 2.1e5], [2.2e5, 2.3e5]]
    copula = fit_copula(frame, AB, "site", family="gaussian")
    commonest = frame["site"].mode()[0]
    medians = [copula.sample(500, {"site": own})["a"].median() for own in ("rare 2", commonest)]
    assert medians[0] == pytest.approx(medians[1], rel=0.02)


def test_nothing_that_is_kept_of_the_covariates_follows_a_rare_labels_rows():
    frame, given = people(400), ["salary", "age", "site"]
    frame.loc[20, "weight"] = 4000
    moved = frame.copy()
    moved.loc[:6, ["salary", "age", "weight"]] = frame.loc[7:13, ["salary", "age", "weight"]].values
    moved.loc[:6, "weight"] *= frame.loc[:6, "weight"].sum() / moved.loc[:6, "weight"].sum()
    fit = partial(estimate, between=AB, given=given, sample_weight="weight", margins=None)
    one, other = fit(frame), fit(moved)
    pd.testing.assert_frame_equal(one.table()[given], other.table()[given])
    kept = (audit.walk(fitted_of(own.model).domain, "") for own in (one, other))
    for (place, ours), (_, theirs) in zip(*kept, strict=True):
        if isinstance(ours, np.ndarray) and place not in ("Histogram.slack", "Domain.borrowed"):
            np.testing.assert_allclose(ours, theirs, rtol=1e-6, err_msg=place)


def test_a_logit_gives_a_rare_label_no_slope_of_its_own():
    model = estimate(people(200), AB, ["age", "site"], "logit", basis="psi1", alpha=1e-4).model
    design = fitted_of(model).curve.design
    means = dict(zip(design.features.names, design.mean, strict=True))
    assert means["age x site=rare 2"] == means["age x site=rare 4"] == 0 < means["age x site=south"]


@pytest.mark.parametrize("n_rows", [30, 1000])
def test_the_fitted_rows_are_not_extrapolated(n_rows, tmp_path):
    frame, given = people(n_rows, rare=[3]), ["age", "c", "grade", "site"]
    estimate(frame, AB, given, margins=None).save(tmp_path / "model.ckt")
    result = load(tmp_path / "model.ckt")
    # The rare label's rows may have no pairs.
    assert not result.table(frame[3:])["extrapolated"].any()
    assert result.table(frame.assign(age=frame["age"] + 2000))["extrapolated"].all()


@pytest.mark.parametrize("oldest", [50, 90])
def test_subgroups_are_exact_at_shared_values_and_close_elsewhere(oldest):
    frame = people(600, rare=[])
    years = np.random.default_rng(0).triangular(17, 35, oldest, 600).round()
    result = estimate(frame.assign(years=years), AB, ["years", "age"], margins=None)
    for name, edges, error in ("years", [0, 30, 40, 99], 0), ("age", [0, 4400, 4600, 9999], 5):
        wanted = pd.cut(frame.assign(years=years)[name], edges).value_counts(sort=False)
        assert abs(result.average(name, bins=edges)["rows"] - wanted.to_numpy()).max() <= error


def test_a_number_of_bins_serves_a_long_tail():
    frame = people(300, rare=[])
    frame.loc[0, "salary"] *= 40
    assert estimate(frame, AB, "salary").average("salary", bins=2)["rows"].sum() == 300
