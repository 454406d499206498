"""The manual's code runs, its links lead somewhere, and its reference leaves nothing out."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import ckt_dask
from ckt_dask.analysis import storage
from ckt_dask.cli import main
from ckt_dask.cli.parser import build_parser
from ckt_dask.estimators import methods

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning", "error::FutureWarning")
@pytest.mark.parametrize("page", [*filter(blocks, PAGES)], ids=lambda page: page.name)
def test_the_code_runs_without_a_warning(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples" / "data", tmp_path / "examples" / "data")
    monkeypatch.setattr(methods, "METHODS", dict(methods.METHODS))
    monkeypatch.setattr(storage, "METHODS", methods.METHODS)
    names = {"__name__": "__main__"}
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
        else:
            for command in re.findall(r"^ckt (.*)", code.replace("\\\n", " "), re.M):
                assert main(shlex.split(command, comments=True)) == 0, command
    assert "Note:" not in capsys.readouterr().err


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), anchor


@pytest.mark.parametrize("name", ckt_dask.__all__)
def test_the_reference_has_each_name_and_parameter(name):
    assert re.search(rf"\b{name}\b", REFERENCE)
    if name.endswith("CKT"):
        for parameter in getattr(ckt_dask, name)().get_params():
            assert re.search(rf"`{parameter}\b", REFERENCE), parameter


@pytest.mark.parametrize(
    "command",
    [
        "fit",
        "regress",
        "independence",
        "predict",
        "compare",
        "matrix",
        "copula",
        "simulate",
        "demo",
    ],
)
def test_the_reference_has_each_flag(command, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args([command, "--help"])
    flags = set(re.findall(r"^  (--[\w-]+)", capsys.readouterr().out, re.M))
    assert flags
    assert flags <= set(re.findall(r"--[\w-]+", REFERENCE))
