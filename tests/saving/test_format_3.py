"""Files of format 3, as users have them, keep giving their numbers."""

import json
import zipfile

import pytest

from ckt_dask import load
from ckt_dask.saving.schema import PARTS
from tests.analysis.make_saved_models import FOLDER as FORMAT_1
from tests.saving.make_format_2 import FOLDER as FORMAT_2
from tests.saving.make_format_3 import FOLDER, NAMES, numbers
from tests.saving.test_format_2 import assert_same

# What the next format adds. It gets guard files of its own when it is released.
UNRELEASED = {"single-band", "single-splines", "indexed-basis"}
UNRELEASED |= {"residuals", "cell-sums", "table", "design-effects", "design-facts"}
UNRELEASED |= {"couple-table", "couple-means"}
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def described(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("model.json"))


@pytest.mark.parametrize("name", NAMES)
def test_a_guard_file_still_gives_its_numbers(name):
    if name.startswith("copula"):
        pytest.importorskip("pyvinecopulib")
    # A margin's network works in single precision, which each processor rounds in its own way.
    tolerance = 1e-4 if name == "copula-reshaped" else 1e-7
    assert_same(numbers(name, load(FOLDER / f"{name}.ckt")), EXPECTED[name], tolerance)


def test_the_guard_files_are_of_format_3():
    assert {described(FOLDER / f"{name}.ckt")["format"] for name in NAMES} == {3}


def test_each_part_of_the_schema_is_in_a_guard_file(tmp_path):
    paths = [*FOLDER.glob("*.ckt"), *FORMAT_2.glob("*.ckt")]
    for old in (FORMAT_1 / "tree.ckt", FORMAT_2 / "spline-screened.ckt"):
        load(old).save(again := tmp_path / old.name)
        paths.append(again)
    guarded = {own["type"] for path in paths for own in described(path)["objects"]}
    assert guarded | UNRELEASED == set(PARTS)
