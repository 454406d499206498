"""The rules of docs/architecture.md that import-linter cannot check, and the public docstrings."""

import ast
import doctest
import inspect
from pathlib import Path

import pytest

import ckt_dask
from ckt_dask.analysis.matrix.copula import Copula
from ckt_dask.analysis.matrix.result import Matrix

PACKAGE = Path(ckt_dask.__file__).parent
PUBLIC = {name: getattr(ckt_dask, name) for name in ckt_dask.__all__ if name != "datasets"}
PUBLIC |= {
    name: getattr(ckt_dask.datasets, name) for name in ("simulate", "true_tau", "load_weather")
}
PUBLIC |= {
    f"{owner.__name__}.{name}": method
    for owner in (ckt_dask.Result, ckt_dask.SplineCKT, Matrix, Copula)
    for name, method in inspect.getmembers(owner, inspect.isfunction)
    if not name.startswith("_") and method.__module__.startswith("ckt_dask")
}


def test_no_folder_has_over_16_files():
    folders = {path.parent for path in PACKAGE.rglob("*.py")}
    assert max(len(list(folder.glob("*.py"))) for folder in folders) <= 16


@pytest.mark.parametrize("folder", ["analysis", "saving", "cli"])
def test_the_upper_layers_read_no_private_member_of_another_object(folder):
    private = {
        node.attr
        for path in (PACKAGE / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") not in ("self", "cls")
        if node.attr.startswith("_") and not node.attr.startswith("__")
    }
    # These are Dask's and IPython's documented names.
    assert private <= {"_meta", "_repr_html_"}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_docstring_has_each_parameter_and_an_example_that_runs(
    name, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(PUBLIC[name])
    assert not [p for p in inspect.signature(PUBLIC[name]).parameters if p not in text + "self"]
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert (failed, tried > 0) == (0, True)
