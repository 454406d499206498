"""A saved regression, the exported names, and keywords that are mistaken for ours."""

import json
import zipfile

import pandas as pd
import pytest

import ckt_dask
from ckt_dask import InputError, Regression, datasets, estimate, estimate_matrix, load, regress
from ckt_dask.cli import main

BOTH = "temp_max", "temp_min"


@pytest.fixture(scope="module")
def weather():
    return datasets.load_weather()


def test_a_saved_regression_gives_the_same_answers(weather, tmp_path):
    fit = regress(weather, BOTH, "center(wind) * location", time="date", measure="spearman")
    fit.save(tmp_path / "fit.ckt")
    copy = load(tmp_path / "fit.ckt")
    assert isinstance(copy, Regression)
    pd.testing.assert_frame_equal(copy.coefficients(0.9), fit.coefficients(0.9))
    assert copy.summary() == fit.summary()
    assert copy.to_dict() == fit.to_dict()


def test_the_command_saves_and_shows_it(weather, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    weather.to_csv("days.csv", index=False)
    start = ["regress", "days.csv", "--between", *BOTH, "--formula", "wind"]
    assert main([*start, "--save", "fit.ckt", "--out", "first.csv"]) == 0
    printed = capsys.readouterr().out
    assert main(["show", "fit.ckt", "--out", "second.csv"]) == 0
    assert capsys.readouterr().out == printed
    pd.testing.assert_frame_equal(pd.read_csv("first.csv"), pd.read_csv("second.csv"))
    for command in ["predict", "fit.ckt", "days.csv"], ["show", "fit.ckt", "--at", "3"]:
        assert main(command) == 2
        assert "holds a regression" in capsys.readouterr().err


def test_a_files_formula_is_never_run_and_its_terms_must_fit(weather, tmp_path):
    regress(weather, BOTH, "wind").save(tmp_path / "fit.ckt")

    def edited(**fields):
        with zipfile.ZipFile(tmp_path / "fit.ckt") as old:
            members = {name: old.read(name) for name in old.namelist()}
        document = json.loads(members["model.json"])
        document["fit"] |= fields
        with zipfile.ZipFile(tmp_path / "edited.ckt", "w") as new:
            for name, content in (members | {"model.json": json.dumps(document)}).items():
                new.writestr(name, content)
        return load(tmp_path / "edited.ckt")

    assert edited(formula="I(1 / 0)").summary().lines["Formula"] == "I(1 / 0)"
    with pytest.raises(InputError, match="damaged"):
        edited(terms=["Intercept", "wind", "more"])


def test_the_results_classes_are_exported(weather):
    assert {"Backtest", "Copula", "InputError", "Matrix", "Regression"} <= set(ckt_dask.__all__)
    assert isinstance(estimate_matrix(weather, BOTH), ckt_dask.Matrix)


@pytest.mark.parametrize(
    ("mistaken", "right"),
    [
        ("weights", "sample_weight"),
        ("weight", "sample_weight"),
        ("covar", "adjust_for"),
        ("cluster", "groups"),
        ("group", "groups"),
        ("marginz", "margins"),
    ],
)
def test_a_mistaken_keyword_names_the_right_one(weather, mistaken, right):
    for call, third in (estimate, "wind"), (regress, "wind"), (estimate_matrix, "wind"):
        with pytest.raises(InputError, match=f"Did you mean {right}="):
            call(weather, BOTH, third, **{mistaken: "precipitation"})


def test_a_measure_as_the_method_is_named(weather):
    with pytest.raises(InputError, match="pass measure='spearman'"):
        estimate_matrix(weather, BOTH, method="spearman")
