"""The sentences in docs/studies.md and docs/matrices.md quote what the pages' code gives."""

import re
import shutil

import numpy as np
import pytest
from scipy.stats import kendalltau

from tests.test_docs import ROOT, blocks


def quoted(sentence):
    """Each decimal number, with the half unit of its last place that rounding may take."""
    numbers = re.findall(r"-?\d\.\d+", sentence)
    return [pytest.approx(float(n), abs=0.51 * 0.1 ** len(n.split(".")[1])) for n in numbers]


def mean(result):
    return result.average().loc[0, ["tau", "lower", "upper"]].tolist()


def run(page):
    """The names that the page's Python leaves, and its quoted sentences."""
    page, names = ROOT / "docs" / page, {}
    for language, code in blocks(page):
        if language == "python":
            # test_docs.py draws the plots.
            exec(re.sub(r".*\.plot\(.*", "", code), names)
    return names, re.findall(r"(?:^> .*\n)+", page.read_text(encoding="utf-8"), re.M)


def test_the_figures_of_the_matrices_are_those_of_the_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, (markers, tumours) = run("matrices.md")
    crude, adjusted = (
        names[own].couples().set_index(["first", "second"])[["rho", "lower", "upper"]]
        for own in ("crude", "adjusted")
    )
    ldl, hdl = ("ldl", "progression"), ("hdl", "progression")
    assert [*crude.loc[ldl], *adjusted.loc[ldl], *adjusted.loc[hdl]] == quoted(markers)
    printed = str(names["adjusted"].summary()).split("\n\n")[1].rpartition("\n")[0]
    assert printed in (ROOT / "docs" / "matrices.md").read_text(encoding="utf-8")

    changes = names["changes"]
    clearest = changes.loc[changes["pvalue"].idxmin()]
    taus = names["matrix"]["radius error", "worst area"].average("tumour")["tau"]
    assert clearest["first":"second"].tolist() == ["radius error", "worst area"]
    assert [*taus, *clearest["difference":"upper"]] == quoted(tumours)
    assert f"{(changes['qvalue'] < 0.05).sum()} of {len(changes)}" in tumours


def test_the_figures_are_those_of_the_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples" / "data", tmp_path / "examples" / "data")
    names, quotes = run("studies.md")
    days, patients, countries = names["highs"], names["patients"], names["countries"]
    cities, hdl, wealth = names["cities"], names["hdl"], names["wealth"]
    daily, table, grouped, line, censored = quotes

    overall = kendalltau(days["Seattle"], days["New York"]).statistic
    assert [overall, *mean(cities), cities.model.constancy_test().pvalue] == quoted(daily)
    overall = kendalltau(patients["hdl"], patients["progression"]).statistic
    assert [overall, *mean(hdl)] == quoted(table)
    change = wealth.contrast({"year": 2007}, {"year": 1952}).iloc[0, :3]
    ends, pvalue = wealth.table([1952, 2007])["tau"], wealth.model.constancy_test().pvalue
    assert [*mean(wealth), pvalue, *ends, *change] == quoted(grouped)
    assert (len(days), len(patients), countries["country"].nunique()) == (1461, 442, 142)

    ends = names["trend"].coefficients()[["estimate", "lower", "upper"]]
    assert ends.to_numpy().ravel().tolist() == quoted(line)
    assert names["survival"].average().iloc[0, :3].tolist() == quoted(censored)
    assert names["within"].average()["tau"][0] == pytest.approx(-0.3, abs=0.05)
    assert names["between"].iloc[0, 1] == pytest.approx(0.5, abs=0.06)

    years = [own for _, own in countries.groupby("year")]
    plain = np.mean([kendalltau(own["income"], own["life_expectancy"]).statistic for own in years])
    assert mean(wealth)[0] == pytest.approx(plain, abs=0.02)
