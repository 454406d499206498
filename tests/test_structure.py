"""The rules of docs/architecture.md that import-linter cannot check, and the public docstrings."""

import ast
import doctest
import inspect
import re
from pathlib import Path

import pytest

import ckt_dask
from ckt_dask import Copula, Independence, Matrix, Regression, causal

PACKAGE = Path(ckt_dask.__file__).parent
PUBLIC = {name: getattr(ckt_dask, name) for name in ckt_dask.__all__ if name != "datasets"}
PUBLIC |= {
    name: getattr(ckt_dask.datasets, name) for name in ("simulate", "true_tau", "load_weather")
}
PUBLIC |= {f"causal.{name}": getattr(causal, name) for name in causal.__all__}
PUBLIC |= {
    f"{owner.__name__}.{name}": method
    for owner in (ckt_dask.Result, ckt_dask.SplineCKT, Matrix, Copula, Regression, Independence)
    for name, method in inspect.getmembers(owner, inspect.isfunction)
    if not name.startswith("_") and method.__module__.startswith("ckt_dask")
}
# Users get these from the functions, and only name them.
NEVER_CALLED = {"Backtest", "Copula", "Independence", "InputError", "Matrix", "Regression"}


@pytest.mark.parametrize("folder", ["analysis", "plots", "saving", "cli"])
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


def test_only_the_command_swaps_the_filters_of_warnings():
    swapping = {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        if re.search(r"(catch_|filter)warnings\(|simplefilter\(", path.read_text(encoding="utf-8"))
    }
    assert swapping == {"cli/reporting.py"}, "use ckt_dask/warning.py, which is safe on threads"


def documented_parameters(text):
    """The names in the headers of the Parameters section, such as "a, b" or "**options : dict"."""
    section = re.search(r"^Parameters\n-+\n(.*?)(?=^[^\n]+\n-{3,}$|\Z)", text, re.M | re.S)
    headers = re.findall(r"^[^\s:][^:\n]*", section[1] if section else "", re.M)
    names = [{name.strip(" *") for name in header.split(",")} for header in headers]
    return {name for own in names if all(map(str.isidentifier, own - {""})) for name in own}


def test_only_the_header_of_an_entry_documents_a_parameter():
    text = "c\n\nParameters\n----------\na, **b : d\n    e\n\nSee f, g\n\nReturns\n-------\nh"
    assert documented_parameters(text) == {"a", "b"}


@pytest.mark.parametrize("name", [name for name in PUBLIC if name not in NEVER_CALLED])
def test_a_public_docstring_has_each_parameter(name):
    parameters = set(inspect.signature(PUBLIC[name]).parameters) - {"self"}
    assert not parameters - documented_parameters(inspect.getdoc(PUBLIC[name]))


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_docstring_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(PUBLIC[name])
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert (failed, tried > 0) == (0, True)
