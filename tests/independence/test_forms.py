"""The test sees each form of dependence, and keeps its size under hard margins."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from ckt_dask import independence
from ckt_dask.cli import main
from tests.independence.tables import FORMS, confounded, rejections, run


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_found_and_named(form):
    test = run(confounded(1, form=form))
    assert test.pvalue < 1e-3
    assert test.parts.idxmin() == form


def test_a_wave_with_no_trend_and_no_u_is_found():
    x, noise = np.random.default_rng(0).normal(size=(2, 500))
    y = np.sin(3 * x) + noise
    assert stats.spearmanr(x, y).pvalue > 0.01
    test = run({"x": x, "y": y})
    assert test.pvalue < 1e-6
    assert test.parts.idxmin() == "bent"


@pytest.mark.parametrize("by", ["label", "product"])
def test_a_sign_may_follow_a_label_or_two_covariates_together(by):
    rng = np.random.default_rng(0)
    x, noise, z, w = rng.normal(size=(4, 800))
    label = rng.choice(list("abcd"), 800)
    sign = np.where(label < "c", 1, -1) if by == "label" else np.sign(z * w)
    test = run({"x": x, "y": noise + 0.4 * sign * x, "z": z, "w": w, "label": label})
    assert test.parts["changing"] < 1e-4
    assert test.parts["rising"] > 0.01


def test_null_pvalues_are_about_uniform():
    pvalues = np.array([run(confounded(seed, 300)).pvalue for seed in range(200)])
    assert np.mean(pvalues < 0.05) <= 0.08
    assert 0.35 < np.mean(pvalues < 0.5) < 0.6


MARGINS = {
    "little noise": lambda z, e: np.exp(z[0] + z[1] + 0.1 * e),
    "steps": lambda z, e: 2 * (z[0] > 0.3) + 1.5 * (z[1] < -0.5) + 0.6 * e,
    "quick wave": lambda z, e: 1.3 * np.sin(7 * z[0]) + e,
    "wave of an index": lambda z, e: np.sin(1.3 * z.sum(axis=0)) + 0.5 * e,
    "product of three": lambda z, e: z.prod(axis=0) + e,
    "changing shape": lambda z, e: stats.gamma.ppf(special.ndtr(e), np.exp(1 + np.tanh(z[0]))),
    "heavy tails": lambda z, e: 2 * z[0] + stats.cauchy.ppf(special.ndtr(e)),
    "ordinal": lambda z, e: np.digitize(z[0] ** 2 + z[1] + e, [0, 1, 2]),
    "binary": lambda z, e: np.abs(z[0]) + z[1] + e > 1,
    "rare events": lambda z, e: 1.5 * z[0] + e > 3.4,
    "zero-inflated": lambda z, e: np.maximum(z[0] + np.cos(2 * z[1]) + e - 0.5, 0) ** 2,
}


def with_margin(margin, rng, correlation=0.0):
    z = rng.normal(size=(3, 600))
    noises = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], 600).T
    x, y = (MARGINS[margin](z, noise) for noise in noises)
    return run({"x": x, "y": y, "a": z[0], "b": z[1], "c": z[2]})


@pytest.mark.parametrize("margin", MARGINS)
def test_a_margin_does_not_pass_for_dependence_or_hide_one(margin):
    assert rejections(lambda rng: with_margin(margin, rng)) <= 6
    assert rejections(lambda rng: with_margin(margin, rng, 0.7), 5) >= 4 - 2 * ("rare" in margin)


def test_a_rough_margin_brings_in_the_full_ones():
    z, first, second = np.random.default_rng(0).uniform(-2, 2, (3, 3000))
    wave = 2 * np.sin(28 * z)
    test = run({"x": wave + first, "y": wave + second, "z": z})
    assert "in full" in test.margins
    assert test.pvalue > 0.01
    assert run({"x": wave + first, "y": wave + second + 0.2 * first, "z": z}).pvalue < 1e-4


def test_discrete_covariates_may_interact_in_any_way():
    def draw(rng):
        z = rng.integers(3, size=(3, 600))
        chance = rng.uniform(0.1, 0.9, (3, 3, 3))[*z]
        x, y = rng.random((2, 600)) < chance
        return run({"x": x, "y": y, "a": z[0], "b": z[1], "c": z[2]})

    assert rejections(draw) <= 6


def test_each_label_may_have_its_own_level_and_slope():
    def draw(rng):
        label, z = rng.integers(20, size=800), rng.normal(size=800)
        level, slope = rng.normal(size=(2, 20))[:, label]
        x, y = level + slope * z + rng.normal(size=(2, 800))
        return run({"x": x, "y": y, "z": z, "label": label.astype(str)})

    assert rejections(draw) <= 6


@pytest.mark.parametrize("step", [0, 1])
def test_two_precise_readings_of_a_covariate_are_independent(step):
    """Their ranks share the rows' own spacing or, if they are rounded, a sawtooth."""

    def draw(rng):
        z = rng.uniform(0, 100, 1000)
        readings = z + (0.3 if step else 0.1) * rng.normal(size=(2, 1000))
        x, y = readings.round() if step else readings
        return run({"x": x, "y": y, "z": z})

    assert rejections(draw, 15) <= 3


def test_two_categories_may_interact_in_any_way():
    def draw(rng):
        first, second = rng.integers([[5], [12]], size=(2, 400))
        x, y = rng.normal(size=(5, 12))[first, second] + rng.normal(size=(2, 400))
        return run({"x": x, "y": y, "first": first.astype(str), "second": second.astype(str)})

    assert rejections(draw) <= 6


@pytest.mark.parametrize("kind", [int, bool, str])
@pytest.mark.parametrize("n_parents", [2, 3])
def test_a_sign_may_follow_the_parity_of_several_labels(kind, n_parents):
    x, *parents = np.random.default_rng(0).integers(2, size=(1 + n_parents, 600))
    given = {f"z{j}": own.astype(kind) for j, own in enumerate(parents)}
    assert run({"x": x, "y": (x + sum(parents)) % 2, **given}).parts["changing"] < 1e-20


def test_a_parity_is_no_table_of_copies():
    first, second = np.random.default_rng(0).integers(2, size=(2, 400))
    test = run({"x": first, "y": first ^ second, "z": second})
    assert test.parts["changing"] < 1e-20
    assert "Groups" not in test.summary().lines


def test_two_binary_variables_get_about_pearsons_chi_square():
    rng = np.random.default_rng(0)
    x = rng.random(4000) < 0.4
    y = rng.random(4000) < 0.5 + 0.04 * x
    expected = stats.chi2_contingency(pd.crosstab(x, y), correction=False).pvalue
    test = run({"x": x, "y": y})
    assert test.pvalue == pytest.approx(expected, rel=0.05)
    assert test.parts.to_dict() == {"rising": test.pvalue, "changing": 1, "bent": 1, "spread": 1}


def test_with_no_covariate_the_rising_part_is_about_van_der_waerdens_test():
    x, noise = np.random.default_rng(0).normal(size=(2, 5000))
    y = noise + 0.04 * x
    scores = special.ndtri((stats.rankdata([x, y], axis=1) - 0.5) / 5000)
    found = special.ndtri(run({"x": x, "y": y}).parts["rising"] / 2)
    assert found == pytest.approx(special.ndtri(stats.pearsonr(*scores).pvalue / 2), rel=0.03)


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.rename(columns={"x": "y", "y": "x"}),
        lambda table: table.assign(x=np.exp(table["x"]), y=-table["y"]),
        lambda table: table.assign(z=1e200 * table["z"], w=table["w"] + 1000),
        lambda table: table[["x", "y", "w", "z"]],
        lambda table: table.sample(frac=1, random_state=0),
        lambda table: table.sort_values("x"),
        lambda table: table.sort_values("z"),
        lambda table: table.assign(constant=7.0, label="a"),
    ],
)
def test_what_says_nothing_changes_nothing(change):
    table = confounded(2, form="rising")
    assert np.log(run(change(table)).pvalue) == pytest.approx(np.log(run(table).pvalue), rel=0.01)


@pytest.mark.parametrize("labels", [("M", "F"), ("No", "Yes"), (False, True)])
def test_a_variable_may_have_any_two_labels(labels):
    table = confounded(3, form="rising")
    is_high = 1 * (table["x"] > 1)
    named = run(table.assign(x=np.array(labels)[is_high]))
    assert named.pvalue == pytest.approx(run(table.assign(x=is_high)).pvalue, rel=0.01)


def test_rows_with_gaps_are_left_out_and_counted():
    table = confounded(4, form="bent")
    gappy = table.assign(z=table["z"].mask(np.random.default_rng(0).random(600) < 0.1))
    test = run(gappy)
    assert test.pvalue == pytest.approx(run(gappy.dropna()).pvalue, rel=0.01)
    assert test.to_dict()["missing"] == {"z": gappy["z"].isna().sum()}


def test_the_command_gives_what_the_function_gives(tmp_path, capsys):
    table = confounded(5, form="spread").assign(site=np.arange(600) % 3, unit=np.arange(600) // 4)
    table.to_csv(path := tmp_path / "rows.csv", index=False)
    flags = "--between x y --given z w site --categorical site --groups unit --json -"
    assert main(["independence", str(path), *flags.split()]) == 0
    printed = capsys.readouterr()
    test = independence(table, ("x", "y"), ["z", "w", "site"], groups="unit", categorical="site")
    assert json.loads(printed.out)["parts"] == pytest.approx(test.parts.to_dict(), rel=0.01)
    assert "given z, w and site" in printed.err
    assert "150, by unit" in printed.err
