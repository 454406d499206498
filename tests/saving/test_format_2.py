"""Files of format 2, as users have them, keep giving their numbers."""

import json
import zipfile

import numpy as np
import pytest

from ckt_dask import __version__, load
from ckt_dask.estimators.methods import METHODS
from ckt_dask.saving.schema import FORMAT
from tests.saving.make_format_2 import FOLDER, NAMES, numbers

EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", NAMES)
def test_a_guard_file_still_gives_its_numbers(name):
    if name.startswith("copula"):
        pytest.importorskip("pyvinecopulib")
    found = numbers(name, load(FOLDER / f"{name}.ckt"))
    assert found.keys() == EXPECTED[name].keys()
    for answer, values in EXPECTED[name].items():
        np.testing.assert_allclose(found[answer], values, rtol=1e-7, atol=1e-9, err_msg=answer)


def test_the_guard_files_are_of_format_2_and_cover_every_method():
    assert {*METHODS, "matrix", "copula"} <= set(NAMES)
    for name in NAMES:
        with zipfile.ZipFile(FOLDER / f"{name}.ckt") as archive:
            assert json.loads(archive.read("model.json"))["format"] == 2


@pytest.mark.parametrize("name", ["spline-screened", "spline-jump", "tree", "matrix"])
def test_a_guard_file_keeps_its_numbers_once_it_is_saved_again(name, tmp_path):
    load(FOLDER / f"{name}.ckt").save(tmp_path / "again.ckt")
    found = numbers(name, load(tmp_path / "again.ckt"))
    for answer, values in EXPECTED[name].items():
        np.testing.assert_allclose(found[answer], values, rtol=1e-7, atol=1e-9, err_msg=answer)


def test_a_later_format_has_a_later_version():
    """Otherwise a worker of that release would pass the check of versions."""
    with zipfile.ZipFile(FOLDER / "spline.ckt") as archive:
        released = json.loads(archive.read("model.json"))
    numbered = [tuple(map(int, text.split("."))) for text in (__version__, released["version"])]
    assert released["format"] < FORMAT
    assert numbered[0] > numbered[1]
